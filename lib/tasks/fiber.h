/* SPDX-License-Identifier: MIT */
/*
 * A stack and its registers. makecontext() starts one, and _longjmp() switches between
 * them: swapcontext() would give each its own signal mask, at a system call a switch.
 * The sanitizers are told of each switch.
 */
#ifndef LIBFARMEM_FIBER_H
#define LIBFARMEM_FIBER_H

#include <setjmp.h>

#include "lib/util.h"

/* All zeros stands for the thread's own stack. */
struct fiber {
	jmp_buf registers;
	bool started;
	void (*run)(struct fiber *fiber);
	struct fiber *caller; /* that last switched to it */
	const void *stack;
	size_t stack_bytes;
	void *fake_stack, *tsan; /* the sanitizers' */
};

/* @run starts at the first switch to @fiber, and must not return. */
int fiber_init(struct fiber *fiber, size_t stack_bytes, void (*run)(struct fiber *fiber));
void fiber_destroy(struct fiber *fiber);

/* Returns when some fiber switches back to @from. */
void fiber_switch(struct fiber *from, struct fiber *to);

#endif
