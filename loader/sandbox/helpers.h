/* SPDX-License-Identifier: GPL-2.0 */
/* The kernel's own helpers and kfuncs, as far as they mean anything without a kernel. */
#ifndef FARMEMCTL_HELPERS_H
#define FARMEMCTL_HELPERS_H

#include "loader/sandbox/object.h"

#define NO_TIMER UINT64_MAX

extern const struct kfunc common_kfuncs[];

/* NULL if there is none. */
void *helper_find(int number);

/* Such as "the helper bpf_redirect()". The result is the caller's to free. */
char *helper_describe(int number);

/* When the object's next timer is due, or NO_TIMER. */
uint64_t timers_next_ns(const struct object *object);

/* Under sandbox_guard(): runs each timer that is due, once. */
void timers_run(struct object *object);

#endif
