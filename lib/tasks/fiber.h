/* SPDX-License-Identifier: MIT */
/* A stack and its registers, on glibc's ucontext. The sanitizers are told of each switch. */
#ifndef LIBFARMEM_FIBER_H
#define LIBFARMEM_FIBER_H

#include <ucontext.h>

#include "lib/util.h"

/* All zeros stands for the thread's own stack. */
struct fiber {
	ucontext_t context;
	void (*run)(struct fiber *fiber);
	struct fiber *caller; /* that last switched to it */
	const void *stack;
	size_t stack_bytes;
	void *tsan;
};

/* @run starts at the first switch to @fiber, and must not return. */
int fiber_init(struct fiber *fiber, size_t stack_bytes, void (*run)(struct fiber *fiber));
void fiber_destroy(struct fiber *fiber);

/* Returns when some fiber switches back to @from. */
void fiber_switch(struct fiber *from, struct fiber *to);

#endif
