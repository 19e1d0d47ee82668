// SPDX-License-Identifier: GPL-2.0
/* Translated instructions do what Documentation/bpf/standardization/instruction-set.rst says. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#include <cmocka.h>
#undef fail /* farmemctl has one too */

#include "loader/base/report.h"
#include "loader/sandbox/object.h"

#define ROUNDS 20000
#define NR_REGS 10 /* that can be written */
#define MAX_INSNS 64
#define MODE_MEMSX 0x80

struct state {
	uint64_t regs[NR_REGS];
	uint64_t memory[2];
};

struct trial {
	struct bpf_insn insns[MAX_INSNS];
	struct jit_link links[MAX_INSNS];
	struct object object;
	struct state *state; /* in the sandbox */
};

/* Not seeded, and so the same in each run. */
static uint64_t any_number(void)
{
	return (uint64_t)mrand48() << 32 ^ mrand48();
}

static uint64_t below(uint64_t limit)
{
	return lrand48() % limit;
}

static uint64_t awkward_number(void)
{
	static const uint64_t edges[] = { 0, 1, 31, 32, 63, 1ULL << 31, 1ULL << 32, 1ULL << 63 };
	uint64_t number = below(3) ? edges[below(ARRAY_SIZE(edges))] : any_number();

	return below(3) ? number : below(2) ? -number : ~number;
}

static void add(struct trial *trial, int code, int dst, int src, int off, int imm)
{
	trial->insns[trial->object.nr_insns++] =
		(struct bpf_insn){ code, dst, src, (short)off, imm };
}

static int call(void *context)
{
	struct trial *trial = context;

	sandbox_call(&trial->object, 0, (uint64_t[SANDBOX_MAX_ARGS]){ (uintptr_t)trial->state });
	return 0;
}

static int run(struct trial *trial)
{
	struct object *object = &trial->object;
	int err;

	object->links = trial->links;
	assert_int_equal(jit_translate(&object->jit, trial->insns, trial->links, object->nr_insns),
			 0);
	err = sandbox_guard(call, trial);
	jit_free(&object->jit);
	return err;
}

/* Runs @insn on all the registers. A jump skips an instruction that clears r0. */
static void execute(struct bpf_insn insn, struct state *state)
{
	struct trial trial = { .state = state };

	add(&trial, BPF_STX | BPF_MEM | BPF_DW, 10, 1, -8, 0);
	for (int reg = 2; reg < NR_REGS + 2; reg++)
		add(&trial, BPF_LDX | BPF_MEM | BPF_DW, reg % NR_REGS, 1, reg % NR_REGS * 8, 0);
	trial.insns[trial.object.nr_insns++] = insn;
	if (BPF_CLASS(insn.code) == BPF_JMP || BPF_CLASS(insn.code) == BPF_JMP32)
		add(&trial, BPF_ALU64 | BPF_MOV, 0, 0, 0, 0);
	add(&trial, BPF_STX | BPF_MEM | BPF_DW, 10, 1, -16, 0);
	add(&trial, BPF_LDX | BPF_MEM | BPF_DW, 1, 10, -8, 0);
	for (int reg = 0; reg < NR_REGS; reg++)
		add(&trial, BPF_STX | BPF_MEM | BPF_DW, 1, reg, reg * 8, 0);
	add(&trial, BPF_LDX | BPF_MEM | BPF_DW, 0, 10, -16, 0);
	add(&trial, BPF_STX | BPF_MEM | BPF_DW, 1, 0, 8, 0);
	add(&trial, BPF_JMP | BPF_EXIT, 0, 0, 0, 0);
	assert_int_equal(run(&trial), 0);
}

static uint64_t cut(uint64_t value, int bits)
{
	return value << (64 - bits) >> (64 - bits);
}

static int64_t extend(uint64_t value, int bits)
{
	return (int64_t)(value << (64 - bits)) >> (64 - bits);
}

static uint64_t compute(struct bpf_insn insn, uint64_t dst, uint64_t src, int bits)
{
	__int128 a = insn.off ? extend(dst, bits) : (__int128)cut(dst, bits);
	__int128 b = insn.off ? extend(src, bits) : (__int128)cut(src, bits);
	const uint64_t results[] = {
		[BPF_ADD >> 4] = dst + src,
		[BPF_SUB >> 4] = dst - src,
		[BPF_MUL >> 4] = dst * src,
		[BPF_DIV >> 4] = b ? a / b : 0,
		[BPF_OR >> 4] = dst | src,
		[BPF_AND >> 4] = dst & src,
		[BPF_LSH >> 4] = dst << src % bits,
		[BPF_RSH >> 4] = cut(dst, bits) >> src % bits,
		[BPF_NEG >> 4] = -dst,
		[BPF_MOD >> 4] = b ? a % b : a,
		[BPF_XOR >> 4] = dst ^ src,
		[BPF_MOV >> 4] = extend(src, insn.off ?: 64),
		[BPF_ARSH >> 4] = extend(dst, bits) >> src % bits,
	};

	if (BPF_OP(insn.code) != BPF_END)
		return cut(results[insn.code >> 4], bits);
	if (bits == 32 && BPF_SRC(insn.code) == BPF_TO_LE)
		return cut(dst, insn.imm);
	return insn.imm == 16 ? __builtin_bswap16(dst) :
	       insn.imm == 32 ? __builtin_bswap32(dst) :
				__builtin_bswap64(dst);
}

static uint64_t source_of(struct bpf_insn insn, const struct state *state)
{
	return BPF_SRC(insn.code) == BPF_X ? state->regs[insn.src_reg] : (uint64_t)insn.imm;
}

/* Each of these completes @insn, may change @before to suit it, and says what must come of it. */

static void plan_alu(struct bpf_insn *insn, struct state *before, struct state *after)
{
	int op = (int)below(14) << 4, bits = below(2) ? 64 : 32;

	insn->code = (bits == 64 ? BPF_ALU64 : BPF_ALU) | op | (below(2) ? BPF_X : BPF_K);
	if (op == BPF_DIV || op == BPF_MOD)
		insn->off = (short)below(2);
	if (op == BPF_MOV && BPF_SRC(insn->code) == BPF_X && below(2))
		insn->off = (short)(8 << below(bits == 64 ? 3 : 2));
	if (op == BPF_END)
		insn->imm = 16 << below(3);
	after->regs[insn->dst_reg] =
		compute(*insn, before->regs[insn->dst_reg], source_of(*insn, before), bits);
}

static void plan_jump(struct bpf_insn *insn, struct state *before, struct state *after)
{
	static const int ops[] = { BPF_JEQ,  BPF_JNE,  BPF_JGT,	 BPF_JGE,  BPF_JLT, BPF_JLE,
				   BPF_JSGT, BPF_JSGE, BPF_JSLT, BPF_JSLE, BPF_JSET };
	int which = (int)below(ARRAY_SIZE(ops)), bits = below(2) ? 64 : 32;
	uint64_t a, b;
	int64_t x, y;

	insn->code = (bits == 64 ? BPF_JMP : BPF_JMP32) | ops[which] | (below(2) ? BPF_X : BPF_K);
	insn->off = 1;
	a = cut(before->regs[insn->dst_reg], bits);
	b = cut(source_of(*insn, before), bits);
	x = extend(a, bits);
	y = extend(b, bits);
	if (!(bool[]){ a == b, a != b, a > b, a >= b, a<b, a <= b, x> y, x >= y, x < y, x <= y,
		       a & b }[which])
		after->regs[0] = 0;
}

static void point(int reg, struct bpf_insn *insn, struct state *before, struct state *after)
{
	insn->off = (short)(below(2) ? below(200) - 100 : any_number());
	before->regs[reg] = after->regs[reg] = (uintptr_t)before->memory - insn->off;
}

static const int sizes[] = { BPF_B, BPF_H, BPF_W, BPF_DW };

static void plan_load(struct bpf_insn *insn, struct state *before, struct state *after)
{
	int order = (int)below(4), has_sign = order < 3 && below(2);

	insn->code = BPF_LDX | (has_sign ? MODE_MEMSX : BPF_MEM) | sizes[order];
	point(insn->src_reg, insn, before, after);
	after->regs[insn->dst_reg] = has_sign ? (uint64_t)extend(before->memory[0], 8 << order) :
						cut(before->memory[0], 8 << order);
}

static void plan_store(struct bpf_insn *insn, struct state *before, struct state *after)
{
	int order = (int)below(4), class = below(2) ? BPF_ST : BPF_STX;
	uint64_t value;

	insn->code = class | BPF_MEM | sizes[order];
	point(insn->dst_reg, insn, before, after);
	value = class == BPF_ST ? (uint64_t)insn->imm : before->regs[insn->src_reg];
	memcpy(after->memory, &value, 1 << order);
}

static void plan_atomic(struct bpf_insn *insn, struct state *before, struct state *after)
{
	static const int ops[] = { BPF_ADD, BPF_OR, BPF_AND, BPF_XOR, BPF_XCHG, BPF_CMPXCHG };
	int which = (int)below(ARRAY_SIZE(ops)), bits = below(2) ? 64 : 32;
	uint64_t old = cut(before->memory[0], bits), src, value;

	insn->code = BPF_STX | BPF_ATOMIC | (bits == 64 ? BPF_DW : BPF_W);
	insn->imm = ops[which] | (int)below(2) * BPF_FETCH;
	point(insn->dst_reg, insn, before, after);
	src = before->regs[insn->src_reg];
	value = (uint64_t[]){
		old + src, old | src, old & src,
		old ^ src, src,	      old == cut(before->regs[0], bits) ? src : old
	}[which];
	memcpy(after->memory, &value, bits / 8);
	if (insn->imm & BPF_FETCH)
		after->regs[insn->imm == BPF_CMPXCHG ? 0 : insn->src_reg] = old;
}

static void each_instruction_has_its_effect_and_no_other(__unused void **unused)
{
	static void (*const plans[])(struct bpf_insn *, struct state *, struct state *) = {
		plan_alu, plan_alu, plan_alu, plan_jump, plan_load, plan_store, plan_atomic,
	};
	struct state *state = sandbox_alloc(sizeof(*state));

	for (int round = 0; round < ROUNDS; round++) {
		struct bpf_insn insn = { .dst_reg = below(NR_REGS),
					 .src_reg = below(NR_REGS),
					 .imm = (int)awkward_number() };
		struct state expected;

		for (size_t i = 0; i < sizeof(*state) / sizeof(uint64_t); i++)
			((uint64_t *)state)[i] = awkward_number();
		expected = *state;
		plans[below(ARRAY_SIZE(plans))](&insn, state, &expected);
		execute(insn, state);
		if (memcmp(state, &expected, sizeof(expected)) != 0)
			print_error("code %#x, r%d, r%d, offset %d, immediate %d\n", insn.code,
				    insn.dst_reg, insn.src_reg, insn.off, insn.imm);
		assert_memory_equal(state, &expected, sizeof(expected));
	}
	sandbox_reset();
}

static void random_programs_end_without_a_crash(__unused void **unused)
{
	struct state *state = sandbox_alloc(sizeof(*state));
	int ended = 0, looped = 0, strayed = 0;

	for (int round = 0; round < ROUNDS / 10; round++) {
		struct trial trial = { .state = state };

		for (uint64_t left = 1 + below(4); left--;)
			add(&trial, (int)below(256), (int)below(12), (int)below(12),
			    (int)below(9) - 5,
			    below(2) ? (int)below(9) - 5 : (int)awkward_number());
		add(&trial, BPF_JMP | BPF_EXIT, 0, 0, 0, 0);
		if (!run(&trial)) {
			ended++;
			continue;
		}
		looped += !!strstr(failure(), "still running");
		strayed += !!strstr(failure(), "pointer");
	}
	assert_true(ended && looped && strayed);
	sandbox_reset();
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(each_instruction_has_its_effect_and_no_other),
		cmocka_unit_test(random_programs_end_without_a_crash),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
