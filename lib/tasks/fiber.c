// SPDX-License-Identifier: MIT
/* A fortified _longjmp() refuses to go to another stack. */
#undef _FORTIFY_SOURCE
#include "fiber.h"

#include <stdlib.h>
#include <sys/mman.h>
#include <ucontext.h>

/* More than a page, since a function with a large frame would step over one. */
#define GUARD_BYTES (64UL << 10)

/* Weak, so that they also work in a sanitized program that uses the ordinary library. */
#define WEAK __attribute__((weak))
WEAK void __sanitizer_start_switch_fiber(void **fake_stack, const void *stack, size_t size);
WEAK void __sanitizer_finish_switch_fiber(void *fake_stack, const void **stack, size_t *size);
WEAK void __asan_unpoison_memory_region(const volatile void *address, size_t size);
WEAK void *__tsan_get_current_fiber(void);
WEAK void *__tsan_create_fiber(unsigned int flags);
WEAK void __tsan_destroy_fiber(void *fiber);
WEAK void __tsan_switch_to_fiber(void *fiber, unsigned int flags);

/* This is also how the bounds of the thread's own stack become known. */
static void arrive(struct fiber *fiber)
{
	if (__sanitizer_finish_switch_fiber)
		__sanitizer_finish_switch_fiber(fiber->fake_stack, &fiber->caller->stack,
						&fiber->caller->stack_bytes);
}

/* makecontext() passes only ints. */
static void start(unsigned int high, unsigned int low)
{
	struct fiber *fiber = (struct fiber *)((uintptr_t)high << 32 | low);

	arrive(fiber);
	fiber->run(fiber);
}

/* Its frame never ends, so AddressSanitizer's marks on it would stay on the caller's stack. */
static __attribute__((noinline, noreturn, no_sanitize_address)) void jump_to_start(
	struct fiber *fiber)
{
	ucontext_t context;

	getcontext(&context);
	context.uc_link = NULL;
	context.uc_stack =
		(stack_t){ .ss_sp = (void *)fiber->stack, .ss_size = fiber->stack_bytes };
	makecontext(&context, (void (*)(void))start, 2, (unsigned int)((uintptr_t)fiber >> 32),
		    (unsigned int)(uintptr_t)fiber);
	setcontext(&context);
	abort();
}

int fiber_init(struct fiber *fiber, size_t stack_bytes, void (*run)(struct fiber *fiber))
{
	char *guard = mmap(NULL, GUARD_BYTES + stack_bytes, PROT_NONE,
			   MAP_PRIVATE | MAP_ANONYMOUS | MAP_STACK | MAP_NORESERVE, -1, 0);

	if (guard == MAP_FAILED)
		goto fail;
	if (mprotect(guard + GUARD_BYTES, stack_bytes, PROT_READ | PROT_WRITE))
		goto unmap;
	*fiber = (struct fiber){ .run = run,
				 .stack = guard + GUARD_BYTES,
				 .stack_bytes = stack_bytes,
				 .tsan = __tsan_create_fiber ? __tsan_create_fiber(0) : NULL };
	return 0;

unmap:
	munmap(guard, GUARD_BYTES + stack_bytes);
fail:
	return fail(ENOMEM, "cannot map a task's stack; spawn fewer, or raise vm.max_map_count");
}

void fiber_destroy(struct fiber *fiber)
{
	if (fiber->tsan)
		__tsan_destroy_fiber(fiber->tsan);
	if (__asan_unpoison_memory_region)
		__asan_unpoison_memory_region(fiber->stack, fiber->stack_bytes);
	munmap((char *)fiber->stack - GUARD_BYTES, GUARD_BYTES + fiber->stack_bytes);
}

void fiber_switch(struct fiber *from, struct fiber *to)
{
	to->caller = from;
	from->started = true;
	if (_setjmp(from->registers)) {
		arrive(from);
		return;
	}
	if (__sanitizer_start_switch_fiber)
		__sanitizer_start_switch_fiber(&from->fake_stack, to->stack, to->stack_bytes);
	if (to->tsan) {
		from->tsan = __tsan_get_current_fiber();
		__tsan_switch_to_fiber(to->tsan, 0);
	}
	if (to->started)
		_longjmp(to->registers, 1);
	jump_to_start(to);
}
