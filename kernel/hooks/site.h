/* SPDX-License-Identifier: GPL-2.0 */
/* A site is one of Linux's functions that the module replaces or observes. */
#ifndef FARMEM_HOOKS_SITE_H
#define FARMEM_HOOKS_SITE_H

#include <linux/ftrace.h>
#include <linux/percpu-refcount.h>

struct farmem_site {
	char *name;
	struct ftrace_ops ops;
	bool installed;
};

/* Has ftrace call on_@f() first. PERMANENT: the ftrace_enabled sysctl must not switch us off. */
#define FARMEM_OBSERVE(f)                                                              \
	{                                                                              \
		.name = #f, .ops = {.func = on_##f, .flags = FTRACE_OPS_FL_PERMANENT } \
	}

/* Has on_@f() run in place of @f, for those calls that @filter passes to farmem_redirect(). */
#define FARMEM_REDIRECT(f, filter)                                                  \
	{                                                                           \
		.name = __stringify(f),                                             \
		.ops = { .func = filter,                                            \
			 .flags = FTRACE_OPS_FL_IPMODIFY | FTRACE_OPS_FL_PERMANENT, \
			 .private = (typeof(&f)){ on_##f } },                       \
	}

/* Counts the threads inside a replacement. Unloading waits for them to leave. */
extern struct percpu_ref farmem_callers;

static inline void notrace farmem_redirect(unsigned long ip, unsigned long parent_ip,
					   struct ftrace_ops *ops, struct ftrace_regs *regs)
{
	if (percpu_ref_tryget_live(&farmem_callers))
		ftrace_regs_set_instruction_pointer(regs, (unsigned long)ops->private);
}

/* The last thing that each replacement does. */
static inline void farmem_redirect_leave(void)
{
	percpu_ref_put(&farmem_callers);
}

/* Each file's sites, ended by one without a name. */
extern struct farmem_site farmem_bdev_sites[];
extern struct farmem_site farmem_damon_sites[];
extern struct farmem_site farmem_limit_sites[];
extern struct farmem_site farmem_move_sites[];
extern struct farmem_site farmem_pin_sites[];
extern struct farmem_site farmem_slot_sites[];
extern struct farmem_site farmem_swap_sites[];
extern struct farmem_site farmem_swapout_sites[];

#endif
