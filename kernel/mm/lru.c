// SPDX-License-Identifier: GPL-2.0
#include <linux/cpu.h>
#include <linux/sched/isolation.h>

#include "mm/internal.h"
#include "mm/lru.h"

static inline void mod_lruvec(struct lruvec *lruvec, enum node_stat_item item, int pages)
{
	kcall(__mod_lruvec_state)(lruvec, item, pages);
}

/*
 * This header's lruvec_del_folio() is inline, but calls two functions that are not exported. The
 * first has either name.
 */
#undef __mod_lruvec_state
#define __mod_lruvec_state mod_lruvec
#define mod_lruvec_state mod_lruvec
#define mem_cgroup_update_lru_size static_call(farmem_mem_cgroup_update_lru_size)
#include <linux/mm_inline.h>

/* The rest of folio_isolate_lru(), for folios whose LRU flags the caller has cleared. */
void farmem_lru_remove(struct folio **folios, unsigned int nr)
{
	for (unsigned int i = 0; i < nr;) {
		struct folio *first = folios[i];
		struct lruvec *lruvec = kcall(folio_lruvec_lock_irq)(first);

		__acquire(&lruvec->lru_lock);
		do {
			lruvec_del_folio(lruvec, folios[i++]);
		} while (i < nr && farmem_same_lruvec(folios[i], first));
		lruvec_unlock_irq(lruvec);
	}
}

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
	guard(rcu)();
	return !housekeeping_test_cpu(cpu, HK_TYPE_DOMAIN) ||
	       !housekeeping_test_cpu(cpu, HK_TYPE_TICK) || farmem_cpuset_isolates(cpu);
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
