// SPDX-License-Identifier: GPL-2.0
/* Linux finds a device to allocate from on a list, and before that in a cache of each CPU's. */
#include "mm/internal.h"

/* As swapoff does. An allocation that is under way may put the device back; its caller sees that. */
static void forget_on_all_cpus(struct swap_info_struct *si)
{
	struct percpu_swap_cluster __percpu *caches =
		(struct percpu_swap_cluster __percpu *)(unsigned long)kdata(percpu_swap_cluster);
	int cpu;

	for_each_possible_cpu(cpu)
		for (int order = 0; order < SWAP_NR_ORDERS; order++)
			cmpxchg(&per_cpu_ptr(caches, cpu)->si[order], si, NULL);
}

void farmem_swapdev_withdraw(struct farmem_swapdev *dev)
{
	struct swap_info_struct *si = farmem_si(dev);

	scoped_guard(spinlock, kdata(swap_avail_lock)) {
		/* With this flag, which Linux sets as it fills a device, a free would list it again. */
		if (si->flags & SWP_WRITEOK)
			atomic_long_andnot(farmem_offlist_mask(si), &si->inuse_pages);
		farmem_avail_list_del(si);
	}
	forget_on_all_cpus(si);
}
