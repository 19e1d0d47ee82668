/* SPDX-License-Identifier: GPL-2.0 */
/* Translates BPF to x86-64. */
#ifndef FARMEMCTL_JIT_H
#define FARMEMCTL_JIT_H

#include <linux/bpf.h>

#include "loader/sandbox/sandbox.h"

enum jit_trap {
	TRAP_ENDLESS,
	TRAP_TOO_DEEP,
	TRAP_BAD_INSN,
	TRAP_MISSING, /* the instruction needs something that the simulator lacks */
	NR_TRAPS,
};

/* What the linker has found out about an instruction. */
struct jit_link {
	void *callee; /* for a call of a helper or a kfunc */
	char *missing; /* or NULL. If set, the instruction traps. */
};

struct jit {
	unsigned char *code;
	size_t size;
	uint32_t *starts; /* of each instruction's code, and of what follows the last */
	uint32_t nr_insns;
};

/* Any bytes are safe to translate and run: an instruction that is not valid traps. */
int jit_translate(struct jit *jit, const struct bpf_insn *insns, const struct jit_link *links,
		  uint32_t nr_insns);
void jit_free(struct jit *jit);

/* @frame is the frame pointer, in the sandbox. */
uint64_t jit_run(const struct jit *jit, uint32_t insn, const uint64_t args[SANDBOX_MAX_ARGS],
		 uint32_t frame, struct sandbox_cpu *cpu);

/* Leaves @insn alone unless @address is in an instruction's code. Safe in a signal handler. */
void jit_find_insn(const struct jit *jit, uintptr_t address, uint32_t *insn);

/* Translated code calls this, and sandbox.c has it. */
__attribute__((noreturn)) void jit_trap(enum jit_trap trap);

#endif
