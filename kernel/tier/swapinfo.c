// SPDX-License-Identifier: GPL-2.0
/*
 * The swap that /proc/meminfo and sysinfo(2) report. A backend serves only its
 * attachments, so its room beyond what they could send is of no use to anybody.
 * Counted as free swap, it would keep a killer such as earlyoom from ever acting.
 */
#include "tier/swapinfo.h"
#include "tier/tiers.h"

/* The local pages that could go to @backend, by statistics that are up to 2 s old. */
static long wanted_slots(struct farmem_backend *backend)
{
	struct farmem_attachment *att;
	unsigned long id;
	long slots = 0;

	guard(rcu)();
	xa_for_each(&farmem_attachments, id, att)
		if (farmem_tier_of(att, backend) >= 0)
			slots += clamp_t(long, farmem_memcg_free_slots(att->memcg), 0,
					 farmem_memcg_stats(att->memcg).swap_backed);
	return slots;
}

void farmem_swapinfo_trim(struct sysinfo *info)
{
	unsigned long spare = 0;

	farmem_for_each_swapdev(dev) {
		struct farmem_backend *backend = farmem_backend_of(dev);

		if (backend)
			spare += max(farmem_swapdev_free_slots(dev) - wanted_slots(backend), 0L);
	}
	spare = min(spare, info->freeswap);
	info->freeswap -= spare;
	info->totalswap -= spare;
}
