// SPDX-License-Identifier: GPL-2.0
/*
 * One BPF instruction becomes a few of x86-64's, with no analysis. A policy looks at about sixteen
 * pages for each that it evicts, so an interpreter would be most of a simulation's time.
 *
 * BPF's r1 to r5 are where C passes its arguments, and r6 to r10 are registers that C preserves, so
 * a helper is a plain call. r12 points to the struct sandbox_cpu; r9 to r11 are scratch. Return
 * addresses and saved registers are on this process's stack, out of the BPF code's reach.
 */
#include "loader/sandbox/jit.h"

#include <string.h>
#include <sys/mman.h>

#include "loader/base/report.h"

/* Older kernel headers lack these. */
#define MODE_MEMSX 0x80
#define OP_MAY_GOTO 0xe0

#define MAX_INSN_BYTES 160 /* with its stubs */
#define MAX_SHARED_BYTES 256

enum reg {
	RAX,
	RCX,
	RDX,
	RBX,
	RSP,
	RBP,
	RSI,
	RDI,
	R8,
	R9,
	R10,
	R11,
	R12,
	R13,
	R14,
	R15
};

static const enum reg regs[MAX_BPF_REG] = { RAX, RDI, RSI, RDX, RCX, R8, RBX, R13, R14, R15, RBP };
static const enum reg preserved[] = { RBX, R13, R14, R15, RBP };

/* Opcodes, with the 0x0f escape in the high byte. "/N" marks a group, whose member is N. */
enum opcode {
	X_ADD = 0x01,
	X_OR = 0x09,
	X_AND = 0x21,
	X_SUB = 0x29,
	X_XOR = 0x31,
	X_CMP = 0x39,
	X_PUSH = 0x50,
	X_POP = 0x58,
	X_MOVSXD = 0x63,
	X_IMUL_IMM = 0x69,
	X_JCC_SHORT = 0x70,
	X_ARITH_IMM = 0x81, /* /N, where N is the opcode for two registers, divided by 8 */
	X_TEST = 0x85,
	X_STORE8 = 0x88,
	X_STORE = 0x89,
	X_LOAD = 0x8b,
	X_CDQ = 0x99,
	X_MOV_IMM64 = 0xb8,
	X_SHIFT_IMM = 0xc1, /* /4 left, /5 right, /7 right with the sign */
	X_RET = 0xc3,
	X_STORE8_IMM = 0xc6,
	X_STORE_IMM = 0xc7,
	X_SHIFT_CL = 0xd3,
	X_CALL = 0xe8,
	X_JMP = 0xe9,
	X_JMP_SHORT = 0xeb,
	X_UNARY = 0xf7, /* /0 test, /3 neg, /6 div, /7 idiv */
	X_INDIRECT = 0xff, /* /1 dec, /2 call */
	X_JCC = 0x0f80,
	X_IMUL = 0x0faf,
	X_CMPXCHG = 0x0fb1,
	X_MOVZX8 = 0x0fb6,
	X_MOVZX16 = 0x0fb7,
	X_MOVSX8 = 0x0fbe,
	X_MOVSX16 = 0x0fbf,
	X_BSWAP = 0x0fc8,
};

enum condition {
	CC_B = 2,
	CC_AE,
	CC_E,
	CC_NE,
	CC_BE,
	CC_A,
	CC_S,
	CC_L = 12,
	CC_GE,
	CC_LE,
	CC_G
};

/* A 32-bit displacement that is filled in at the end. */
struct patch {
	uint32_t at;
	uint32_t insn;
	int trap; /* or -1 for a jump to @insn */
};

struct emitter {
	struct jit *jit;
	unsigned char *next;
	uint32_t insn;
	struct patch *patches;
	size_t nr_patches;
};

static uint32_t here(const struct emitter *e)
{
	return e->next - e->jit->code;
}

static void emit(struct emitter *e, uint64_t value, size_t bytes)
{
	memcpy(e->next, &value, bytes);
	e->next += bytes;
}

/* Always with a REX prefix, without which some registers have no low byte. */
static void emit_opcode(struct emitter *e, bool wide, unsigned int opcode, int reg, int rm)
{
	emit(e, 0x40 | wide << 3 | reg >> 3 << 2 | rm >> 3, 1);
	if (opcode >> 8)
		emit(e, opcode >> 8, 1);
	emit(e, opcode, 1);
}

static void on_register(struct emitter *e, bool wide, unsigned int opcode, int reg, enum reg rm)
{
	emit_opcode(e, wide, opcode, reg, rm);
	emit(e, 0xc0 | (reg & 7) << 3 | (rm & 7), 1);
}

/* For the opcodes that have the register in their low bits. */
static void in_opcode(struct emitter *e, bool wide, unsigned int opcode, enum reg reg)
{
	emit_opcode(e, wide, opcode + (reg & 7), 0, reg);
}

/* The address-size prefix is what confines the access to the sandbox. */
static void on_memory(struct emitter *e, size_t bytes, unsigned int opcode, int reg, enum reg base,
		      int16_t offset)
{
	bool is_near = offset == (int8_t)offset;

	emit(e, 0x67, 1);
	if (bytes == 2)
		emit(e, 0x66, 1);
	emit_opcode(e, bytes == 8, opcode, reg, base);
	emit(e, (is_near ? 0x40 : 0x80) | (reg & 7) << 3 | (base & 7), 1);
	emit(e, offset, is_near ? 1 : 4);
}

static void on_cpu(struct emitter *e, bool wide, unsigned int opcode, int reg, size_t field)
{
	emit_opcode(e, wide, opcode, reg, R12);
	emit(e, field << 16 | 0x2444 | (reg & 7) << 3, 3);
}

static void move(struct emitter *e, bool wide, enum reg to, enum reg from)
{
	on_register(e, wide, X_STORE, from, to);
}

static void with_immediate(struct emitter *e, bool wide, unsigned int opcode, int member,
			   enum reg reg, int32_t immediate)
{
	on_register(e, wide, opcode, member, reg);
	emit(e, immediate, 4);
}

static void move_64(struct emitter *e, enum reg to, uint64_t value)
{
	in_opcode(e, true, X_MOV_IMM64, to);
	emit(e, value, 8);
}

static void jump(struct emitter *e, unsigned int opcode, uint32_t insn, int trap)
{
	if (opcode >> 8)
		emit(e, opcode >> 8, 1);
	emit(e, opcode, 1);
	e->patches[e->nr_patches++] = (struct patch){ here(e), insn, trap };
	emit(e, 0, 4);
}

/* Returns what to give land(). */
static unsigned char *skip(struct emitter *e, unsigned int opcode)
{
	emit(e, opcode, 2);
	return e->next;
}

static void land(struct emitter *e, unsigned char *skipped)
{
	skipped[-1] = e->next - skipped;
}

static void take_turn(struct emitter *e)
{
	on_cpu(e, true, X_INDIRECT, 1, offsetof(struct sandbox_cpu, turns));
	jump(e, X_JCC + CC_S, e->insn, TRAP_ENDLESS);
}

static void note_insn(struct emitter *e, uint32_t insn)
{
	on_cpu(e, false, X_STORE_IMM, 0, offsetof(struct sandbox_cpu, insn));
	emit(e, insn, 4);
}

static void call_native(struct emitter *e, const void *function)
{
	move_64(e, RAX, (uintptr_t)function);
	on_register(e, false, X_INDIRECT, 2, RAX);
}

static bool has_register_source(const struct bpf_insn *insn)
{
	return BPF_SRC(insn->code) == BPF_X;
}

/* For the operations that have the same form as X_ADD. */
static void translate_arithmetic(struct emitter *e, const struct bpf_insn *insn, bool wide,
				 enum opcode opcode)
{
	if (has_register_source(insn))
		on_register(e, wide, opcode, regs[insn->src_reg], regs[insn->dst_reg]);
	else
		with_immediate(e, wide, X_ARITH_IMM, (int)opcode / 8, regs[insn->dst_reg],
			       insn->imm);
}

static void load_source(struct emitter *e, const struct bpf_insn *insn, bool wide, enum reg to)
{
	if (has_register_source(insn))
		move(e, wide, to, regs[insn->src_reg]);
	else
		with_immediate(e, wide, X_STORE_IMM, 0, to, insn->imm);
}

/* x86 takes a variable count only in CL, which is BPF's r4. */
static void translate_shift(struct emitter *e, const struct bpf_insn *insn, bool wide, int member)
{
	enum reg dst = regs[insn->dst_reg];

	if (!has_register_source(insn)) {
		on_register(e, wide, X_SHIFT_IMM, member, dst);
		emit(e, insn->imm, 1);
		return;
	}
	move(e, wide, R10, dst);
	move(e, true, R11, RCX);
	move(e, false, RCX, regs[insn->src_reg]);
	on_register(e, wide, X_SHIFT_CL, member, R10);
	move(e, true, RCX, R11);
	move(e, wide, dst, R10);
}

/* Where x86 would trap, BPF has x / 0 = 0, x % 0 = x, x / -1 = -x and x % -1 = 0. */
static void translate_division(struct emitter *e, const struct bpf_insn *insn, bool wide)
{
	enum reg dst = regs[insn->dst_reg];
	unsigned char *by_zero, *by_minus_one = NULL, *other;

	load_source(e, insn, wide, R11);
	move(e, true, R9, RAX);
	move(e, true, R10, RDX);
	move(e, wide, RAX, dst);
	move(e, wide, RDX, RAX);
	on_register(e, wide, X_TEST, R11, R11);
	other = skip(e, X_JCC_SHORT + CC_NE);
	on_register(e, false, X_XOR, RAX, RAX);
	by_zero = skip(e, X_JMP_SHORT);
	land(e, other);
	on_register(e, false, X_XOR, RDX, RDX);
	if (insn->off) {
		with_immediate(e, wide, X_ARITH_IMM, X_CMP / 8, R11, -1);
		other = skip(e, X_JCC_SHORT + CC_NE);
		on_register(e, wide, X_UNARY, 3, RAX);
		by_minus_one = skip(e, X_JMP_SHORT);
		land(e, other);
		emit_opcode(e, wide, X_CDQ, 0, 0);
	}
	on_register(e, wide, X_UNARY, insn->off ? 7 : 6, R11);
	land(e, by_zero);
	if (by_minus_one)
		land(e, by_minus_one);
	move(e, wide, R11, BPF_OP(insn->code) == BPF_DIV ? RAX : RDX);
	move(e, true, RAX, R9);
	move(e, true, RDX, R10);
	move(e, true, dst, R11);
}

static bool translate_move(struct emitter *e, const struct bpf_insn *insn, bool wide)
{
	enum opcode extend = insn->off == 8 ? X_MOVSX8 : insn->off == 16 ? X_MOVSX16 : X_MOVSXD;

	if (!insn->off)
		load_source(e, insn, wide, regs[insn->dst_reg]);
	else if (has_register_source(insn) && (extend != X_MOVSXD || (wide && insn->off == 32)))
		on_register(e, wide, extend, regs[insn->dst_reg], regs[insn->src_reg]);
	else
		return false;
	return true;
}

static bool translate_byte_order(struct emitter *e, const struct bpf_insn *insn, bool always_swaps)
{
	bool swaps = always_swaps || BPF_SRC(insn->code) == BPF_TO_BE;
	enum reg dst = regs[insn->dst_reg];

	if (insn->imm != 16 && insn->imm != 32 && insn->imm != 64)
		return false;
	if (swaps)
		in_opcode(e, insn->imm == 64, X_BSWAP, dst);
	if (swaps && insn->imm == 16) {
		on_register(e, false, X_SHIFT_IMM, 5, dst);
		emit(e, 16, 1);
	} else if (insn->imm != 64) {
		on_register(e, false, insn->imm == 16 ? X_MOVZX16 : X_LOAD, dst, dst);
	}
	return true;
}

static bool translate_alu(struct emitter *e, const struct bpf_insn *insn, bool wide)
{
	static const enum opcode arithmetic[] = {
		[BPF_ADD >> 4] = X_ADD, [BPF_SUB >> 4] = X_SUB, [BPF_OR >> 4] = X_OR,
		[BPF_AND >> 4] = X_AND, [BPF_XOR >> 4] = X_XOR,
	};
	enum reg dst = regs[insn->dst_reg];
	int op = BPF_OP(insn->code);

	switch (op) {
	case BPF_ADD:
	case BPF_SUB:
	case BPF_OR:
	case BPF_AND:
	case BPF_XOR:
		translate_arithmetic(e, insn, wide, arithmetic[op >> 4]);
		return true;
	case BPF_LSH:
	case BPF_RSH:
	case BPF_ARSH:
		translate_shift(e, insn, wide, op == BPF_LSH ? 4 : op == BPF_RSH ? 5 : 7);
		return true;
	case BPF_MUL:
		if (has_register_source(insn))
			on_register(e, wide, X_IMUL, dst, regs[insn->src_reg]);
		else
			with_immediate(e, wide, X_IMUL_IMM, dst, dst, insn->imm);
		return true;
	case BPF_DIV:
	case BPF_MOD:
		translate_division(e, insn, wide);
		return true;
	case BPF_NEG:
		on_register(e, wide, X_UNARY, 3, dst);
		return true;
	case BPF_MOV:
		return translate_move(e, insn, wide);
	case BPF_END:
		return translate_byte_order(e, insn, wide);
	default:
		return false;
	}
}

static size_t access_bytes(const struct bpf_insn *insn)
{
	int size = BPF_SIZE(insn->code);

	return size == BPF_B ? 1 : size == BPF_H ? 2 : size == BPF_W ? 4 : 8;
}

static bool translate_load(struct emitter *e, const struct bpf_insn *insn)
{
	static const enum opcode plain[] = {
		[1] = X_MOVZX8, X_MOVZX16, [4] = X_LOAD, [8] = X_LOAD
	};
	static const enum opcode with_sign[] = { [1] = X_MOVSX8, X_MOVSX16, [4] = X_MOVSXD };
	enum reg dst = regs[insn->dst_reg], base = regs[insn->src_reg];
	size_t bytes = access_bytes(insn);

	if (BPF_MODE(insn->code) == BPF_MEM)
		on_memory(e, bytes == 8 ? 8 : 4, plain[bytes], dst, base, insn->off);
	else if (BPF_MODE(insn->code) == MODE_MEMSX && bytes < 8)
		on_memory(e, 8, with_sign[bytes], dst, base, insn->off);
	else
		return false;
	return true;
}

/* There is one thread, so nothing needs a lock. */
static bool translate_atomic(struct emitter *e, const struct bpf_insn *insn, size_t bytes)
{
	enum reg base = regs[insn->dst_reg], src = regs[insn->src_reg];
	int op = insn->imm & ~BPF_FETCH;
	enum opcode opcode = insn->imm == BPF_XCHG ? X_STORE :
			     op == BPF_ADD	   ? X_ADD :
			     op == BPF_OR	   ? X_OR :
			     op == BPF_AND	   ? X_AND :
			     op == BPF_XOR	   ? X_XOR :
						     X_CMPXCHG;

	if (bytes < 4 || (opcode == X_CMPXCHG && insn->imm != BPF_CMPXCHG))
		return false;
	if (!(insn->imm & BPF_FETCH)) {
		on_memory(e, bytes, opcode, src, base, insn->off);
		return true;
	}
	if (opcode != X_CMPXCHG && src == RBP)
		return false;
	on_memory(e, bytes, X_LOAD, R11, base, insn->off);
	on_memory(e, bytes, opcode, src, base, insn->off);
	move(e, true, opcode == X_CMPXCHG ? RAX : src, R11);
	return true;
}

static bool translate_store(struct emitter *e, const struct bpf_insn *insn, bool is_immediate)
{
	enum reg base = regs[insn->dst_reg];
	size_t bytes = access_bytes(insn);

	if (BPF_MODE(insn->code) == BPF_ATOMIC && !is_immediate)
		return translate_atomic(e, insn, bytes);
	if (BPF_MODE(insn->code) != BPF_MEM)
		return false;
	if (is_immediate) {
		on_memory(e, bytes, bytes == 1 ? X_STORE8_IMM : X_STORE_IMM, 0, base, insn->off);
		emit(e, insn->imm, bytes == 8 ? 4 : bytes);
	} else {
		on_memory(e, bytes, bytes == 1 ? X_STORE8 : X_STORE, regs[insn->src_reg], base,
			  insn->off);
	}
	return true;
}

static bool find_target(const struct emitter *e, int64_t distance, uint32_t *target)
{
	int64_t insn = e->insn + 1 + distance;

	*target = insn;
	return insn >= 0 && insn < e->jit->nr_insns;
}

/* The caller saves the registers, so that no jump can upset the stack. */
static bool translate_local_call(struct emitter *e, const struct bpf_insn *insn)
{
	uint32_t target;

	if (!find_target(e, insn->imm, &target))
		return false;
	take_turn(e);
	for (size_t i = 0; i < ARRAY_SIZE(preserved); i++)
		in_opcode(e, false, X_PUSH, preserved[i]);
	with_immediate(e, false, X_ARITH_IMM, X_SUB / 8, RBP, SANDBOX_FRAME_BYTES);
	on_cpu(e, false, X_CMP, RBP, offsetof(struct sandbox_cpu, stack_limit));
	jump(e, X_JCC + CC_A, e->insn, TRAP_TOO_DEEP);
	jump(e, X_CALL, target, -1);
	for (size_t i = ARRAY_SIZE(preserved); i--;)
		in_opcode(e, false, X_POP, preserved[i]);
	return true;
}

static bool translate_branch(struct emitter *e, const struct bpf_insn *insn, bool wide)
{
	static const enum condition conditions[16] = {
		[BPF_JEQ >> 4] = CC_E,	 [BPF_JGT >> 4] = CC_A,	  [BPF_JGE >> 4] = CC_AE,
		[BPF_JSET >> 4] = CC_NE, [BPF_JNE >> 4] = CC_NE,  [BPF_JSGT >> 4] = CC_G,
		[BPF_JSGE >> 4] = CC_GE, [BPF_JLT >> 4] = CC_B,	  [BPF_JLE >> 4] = CC_BE,
		[BPF_JSLT >> 4] = CC_L,	 [BPF_JSLE >> 4] = CC_LE,
	};
	int op = BPF_OP(insn->code);
	uint32_t target;

	if (!find_target(e, op == BPF_JA && !wide ? insn->imm : insn->off, &target) ||
	    (op != BPF_JA && !conditions[op >> 4]))
		return false;
	if (target <= e->insn)
		take_turn(e);
	if (op == BPF_JSET && has_register_source(insn))
		on_register(e, wide, X_TEST, regs[insn->src_reg], regs[insn->dst_reg]);
	else if (op == BPF_JSET)
		with_immediate(e, wide, X_UNARY, 0, regs[insn->dst_reg], insn->imm);
	else if (op != BPF_JA)
		translate_arithmetic(e, insn, wide, X_CMP);
	jump(e, op == BPF_JA ? X_JMP : X_JCC + conditions[op >> 4], target, -1);
	return true;
}

static bool translate_jump(struct emitter *e, const struct bpf_insn *insn, const void *callee)
{
	switch (BPF_OP(insn->code)) {
	case BPF_EXIT:
		emit(e, X_RET, 1);
		return true;
	case BPF_CALL:
		if (!callee)
			return insn->src_reg == BPF_PSEUDO_CALL && translate_local_call(e, insn);
		note_insn(e, e->insn);
		call_native(e, callee);
		return true;
	case OP_MAY_GOTO:
		/* A loop that needs the kernel to end it runs out of turns here. */
		return true;
	default:
		return translate_branch(e, insn, true);
	}
}

static bool translate_insn(struct emitter *e, const struct bpf_insn *insn, const void *callee)
{
	int class = BPF_CLASS(insn->code);
	bool is_read_only = insn->dst_reg == BPF_REG_10;

	if (insn->dst_reg >= MAX_BPF_REG || insn->src_reg >= MAX_BPF_REG)
		return false;
	switch (class) {
	case BPF_ALU:
	case BPF_ALU64:
		return !is_read_only && translate_alu(e, insn, class == BPF_ALU64);
	case BPF_LDX:
		return !is_read_only && translate_load(e, insn);
	case BPF_ST:
	case BPF_STX:
		return translate_store(e, insn, class == BPF_ST);
	case BPF_JMP:
		return translate_jump(e, insn, callee);
	case BPF_JMP32:
		return translate_branch(e, insn, false);
	default:
		/* The second half of a 64-bit constant has the code 0, and does nothing. */
		if (insn->code != (BPF_LD | BPF_IMM | BPF_DW))
			return !insn->code && e->insn &&
			       insn[-1].code == (BPF_LD | BPF_IMM | BPF_DW);
		if (is_read_only || e->insn + 1 == e->jit->nr_insns)
			return false;
		move_64(e, regs[insn->dst_reg], (uint64_t)insn[1].imm << 32 | (uint32_t)insn->imm);
		return true;
	}
}

/* The first bytes of the code are entry(args, frame, cpu, function). */
static void emit_entry(struct emitter *e)
{
	for (size_t i = 0; i < ARRAY_SIZE(preserved); i++)
		in_opcode(e, false, X_PUSH, preserved[i]);
	in_opcode(e, false, X_PUSH, R12);
	move(e, false, RBP, RSI);
	move(e, true, R12, RDX);
	move(e, true, R11, RCX);
	move(e, true, RAX, RDI);
	for (int i = 0; i < SANDBOX_MAX_ARGS; i++) {
		emit_opcode(e, true, X_LOAD, regs[BPF_REG_1 + i], RAX);
		emit(e, i * 8 << 8 | 0x40 | (regs[BPF_REG_1 + i] & 7) << 3, 2);
	}
	/* Six pushes and two calls leave the stack aligned for helpers. A local call keeps it so. */
	on_register(e, false, X_INDIRECT, 2, R11);
	in_opcode(e, false, X_POP, R12);
	for (size_t i = ARRAY_SIZE(preserved); i--;)
		in_opcode(e, false, X_POP, preserved[i]);
	emit(e, X_RET, 1);
}

/* Returns where the stub that notes @patch's instruction and traps begins. */
static uint32_t emit_stub(struct emitter *e, const struct patch *patch)
{
	uint32_t start = here(e);

	note_insn(e, patch->insn);
	with_immediate(e, false, X_STORE_IMM, 0, RDI, patch->trap);
	with_immediate(e, true, X_ARITH_IMM, X_AND / 8, RSP, -16);
	call_native(e, jit_trap);
	return start;
}

static void emit_all(struct emitter *e, const struct bpf_insn *insns, const struct jit_link *links)
{
	struct jit *jit = e->jit;

	emit_entry(e);
	for (e->insn = 0; e->insn < jit->nr_insns; e->insn++) {
		jit->starts[e->insn] = here(e);
		if (links[e->insn].missing)
			jump(e, X_JMP, e->insn, TRAP_MISSING);
		else if (!translate_insn(e, &insns[e->insn], links[e->insn].callee))
			jump(e, X_JMP, e->insn, TRAP_BAD_INSN);
	}
	jit->starts[e->insn] = here(e);
	jump(e, X_JMP, e->insn - 1, TRAP_BAD_INSN);
	for (const struct patch *patch = e->patches; patch < e->patches + e->nr_patches; patch++) {
		uint32_t to = patch->trap < 0 ? jit->starts[patch->insn] : emit_stub(e, patch);
		int32_t distance = (int32_t)(to - patch->at - sizeof(distance));

		memcpy(jit->code + patch->at, &distance, sizeof(distance));
	}
}

int jit_translate(struct jit *jit, const struct bpf_insn *insns, const struct jit_link *links,
		  uint32_t nr_insns)
{
	struct patch *patches __free = allocated(calloc(3 * nr_insns + 1, sizeof(*patches)));
	size_t size = MAX_SHARED_BYTES + (size_t)nr_insns * MAX_INSN_BYTES;
	void *code = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);

	if (code == MAP_FAILED)
		return fail("cannot map memory for its code: %m");
	*jit = (struct jit){ code, size, allocated(calloc(nr_insns + 1, sizeof(*jit->starts))),
			     nr_insns };
	emit_all(&(struct emitter){ .jit = jit, .next = code, .patches = patches }, insns, links);
	if (mprotect(code, size, PROT_READ | PROT_EXEC))
		return fail("this machine does not let its code run in a process: %m");
	return 0;
}

void jit_free(struct jit *jit)
{
	if (jit->code)
		munmap(jit->code, jit->size);
	free(jit->starts);
}

/* The sanitizer would look for a signature before the code. */
__attribute__((no_sanitize("undefined"))) uint64_t jit_run(const struct jit *jit, uint32_t insn,
							   const uint64_t args[SANDBOX_MAX_ARGS],
							   uint32_t frame, struct sandbox_cpu *cpu)
{
	uint64_t (*entry)(const uint64_t *, uint32_t, struct sandbox_cpu *, const void *) =
		(void *)jit->code;

	return entry(args, frame, cpu, jit->code + jit->starts[insn]);
}

void jit_find_insn(const struct jit *jit, uintptr_t address, uint32_t *insn)
{
	uintptr_t offset = address - (uintptr_t)jit->code;

	for (uint32_t i = 0; i < jit->nr_insns; i++)
		if (offset >= jit->starts[i] && offset < jit->starts[i + 1])
			*insn = i;
}
