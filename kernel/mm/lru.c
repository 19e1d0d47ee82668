// SPDX-License-Identifier: GPL-2.0
#include <linux/cpu.h>
#include <linux/sched/isolation.h>

#include "mm/internal.h"
#include "mm/lru.h"

bool farmem_folio_isolate(struct folio *folio)
{
	return kcall(folio_isolate_lru)(folio);
}

void farmem_folio_putback(struct folio *folio)
{
	kcall(folio_putback_lru)(folio);
}

void farmem_folio_unlock_and_putback(struct folio *folio)
{
	folio_unlock(folio);
	farmem_folio_putback(folio);
}

bool farmem_folio_is_movable(struct folio *folio)
{
	return !folio_is_zone_device(folio) && !folio_maybe_dma_pinned(folio) &&
	       !folio_contain_hwpoisoned_page(folio);
}

unsigned long farmem_folios_reclaim(struct list_head *folios)
{
	return kcall(reclaim_pages)(folios);
}

void farmem_lru_drain(void)
{
	kcall(lru_add_drain)();
}

static bool is_isolated(int cpu)
{
	return !housekeeping_test_cpu(cpu, HK_TYPE_DOMAIN) ||
	       !housekeeping_test_cpu(cpu, HK_TYPE_TICK) || kcall(cpuset_cpu_is_isolated)(cpu);
}

static bool has_isolated_cpus(void)
{
	int cpu;

	for_each_online_cpu(cpu)
		if (is_isolated(cpu))
			return true;
	return false;
}

static long drain_here(void *unused)
{
	farmem_lru_drain();
	return 0;
}

/* Linux's way is quicker, but puts work on isolated CPUs that have only other people's pages. */
void farmem_lru_drain_for(struct mm_struct *mm)
{
	int cpu;

	if (!has_isolated_cpus())
		return kcall(lru_add_drain_all)();
	guard(cpus_read_lock)();
	for_each_online_cpu(cpu)
		if (!is_isolated(cpu) || cpumask_test_cpu(cpu, mm_cpumask(mm)))
			work_on_cpu(cpu, drain_here, NULL);
}
