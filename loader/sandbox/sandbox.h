/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Runs compiled BPF in this process, without the kernel and so without its verifier.
 *
 * The sandbox is the first 4 GiB of the address space, where a position-independent program has
 * nothing of its own. BPF code addresses memory with 32 bits, so it can reach only what
 * sandbox_alloc() has put there. Whatever else it does wrong ends sandbox_guard() with a failure.
 */
#ifndef FARMEMCTL_SANDBOX_H
#define FARMEMCTL_SANDBOX_H

#include <stddef.h>
#include <stdint.h>

#include "loader/base/util.h"

#define SANDBOX_MAX_ARGS 5
#define SANDBOX_FRAME_BYTES 512
#define SANDBOX_MAX_FRAMES 8
/* Backward jumps and calls in one run of a hook. The kernel gives can_loop as many. */
#define SANDBOX_MAX_TURNS (8 << 20)
#define SANDBOX_CGROUP_ID 1

struct object;

/* What translated code keeps up to date as it runs. */
struct sandbox_cpu {
	int64_t turns; /* left */
	uint32_t insn; /* the latest to call out of the sandbox */
	uint32_t stack_limit; /* the lowest frame pointer allowed */
};

/* What helpers tell a program of the world. The caller keeps it up to date. */
struct sandbox_world {
	uint64_t now_ns;
	uint32_t pid, tid;
	uint64_t random;
	bool memory_was_wanted; /* a helper was asked for a process's memory, and failed */
};

extern struct sandbox_world sandbox_world;

/* Zeroed, and with nothing mapped on either side. NULL after fail(). */
void *sandbox_alloc(uint64_t bytes);

/* Frees all that sandbox_alloc() has given, and begins a new world. */
void sandbox_reset(void);

/* A pointer that came from BPF code. To use a bad one is that code's failure, and no crash. */
static inline void *sandbox_at(uint64_t pointer)
{
	return (void *)(uintptr_t)(uint32_t)pointer;
}

/* Returns what @body returns, or fails if BPF code that it runs goes wrong. */
int sandbox_guard(int (*body)(void *), void *context);

/* Under sandbox_guard(): runs the function that begins at @insn. A helper may call this too. */
uint64_t sandbox_call(struct object *object, uint32_t insn, const uint64_t args[SANDBOX_MAX_ARGS]);

/* For helpers and kfuncs: the object whose code has called. */
struct object *sandbox_caller(void);

/* For helpers and kfuncs: ends sandbox_guard(), and blames the line that has called. */
__printf(1, 2) __attribute__((noreturn)) void sandbox_abort(const char *format, ...);

#endif
