// SPDX-License-Identifier: GPL-2.0
/*
 * The swap that /proc/meminfo and sysinfo(2) report. A backend serves only its
 * attachments, so its room beyond what they could send is of no use to anybody.
 * Counted as free swap, it would keep a killer such as earlyoom from ever acting.
 */
#include "backends/backend.h"
#include "core/attachment.h"
#include "core/swapinfo.h"
#include "hooks/swap.h"

/* The local pages that could go to @backend, by statistics that are up to 2 s old. */
static long wanted_slots(struct farmem_backend *backend)
{
	struct farmem_attachment *att;
	unsigned long id;
	long slots = 0;

	guard(rcu)();
	xa_for_each(&farmem_attachments, id, att)
		if (farmem_tier_of(att, backend) >= 0)
			slots += clamp_t(long, kcall(mem_cgroup_get_nr_swap_pages)(att->memcg), 0,
					 farmem_swap_backed_pages(att->memcg));
	return slots;
}

void farmem_swapinfo_trim(struct sysinfo *info)
{
	unsigned long spare = 0;

	farmem_for_each_swap(si) {
		struct farmem_backend *backend = farmem_backend_of(si);

		if (backend)
			spare += max(farmem_swap_free_slots(si) - wanted_slots(backend), 0L);
	}
	spare = min(spare, info->freeswap);
	info->freeswap -= spare;
	info->totalswap -= spare;
}
