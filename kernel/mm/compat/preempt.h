/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Under lazy preemption, a thread that is woken gets the CPU only at the next tick, or when the
 * running thread sleeps or leaves the kernel. need_resched() is false until then, and
 * cond_resched() does nothing.
 */
#ifndef FARMEM_MM_COMPAT_PREEMPT_H
#define FARMEM_MM_COMPAT_PREEMPT_H

#include <linux/rcupdate.h>
#include <linux/sched.h>

#ifdef CONFIG_ARCH_HAS_PREEMPT_LAZY
#define farmem_need_lazy_resched() test_thread_flag(TIF_NEED_RESCHED_LAZY)
#else
#define farmem_need_lazy_resched() false
#endif

/**
 * farmem_need_resched() - test whether the scheduler wants this CPU for another thread
 *
 * A loop that polls must ask this, since that thread may be the one that it waits for.
 *
 * Context: Process context.
 * Return: True if it does, at once or lazily.
 */
static inline bool farmem_need_resched(void)
{
	return need_resched() || farmem_need_lazy_resched();
}

/**
 * farmem_cond_resched() - give up the CPU if farmem_need_resched() says so
 *
 * This is for the gaps in work that a fault must not have to wait out. Elsewhere, cond_resched()
 * is enough.
 *
 * A busy worker may never sleep, and to be preempted does not end a grace period of Tasks RCU.
 * So this also reports a quiescent state, for which ftrace and the freeing of a policy wait.
 *
 * Context: May sleep.
 */
static inline void farmem_cond_resched(void)
{
	if (farmem_need_lazy_resched())
		schedule();
	else
		cond_resched_tasks_rcu_qs();
}

#endif
