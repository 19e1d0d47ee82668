// SPDX-License-Identifier: GPL-2.0
/*
 * Linux forgets a slot's cgroup before it tells the device that the slot is free, so these figures
 * cannot be updated as pages come and go. One pass over the slots counts them for all attachments.
 */
#include "tier/census.h"
#include "tier/tiers.h"

/* A census stays fresh for CENSUS_REST times as long as it took. */
#define CENSUS_REST 4

static DEFINE_MUTEX(census_lock); /* guards each attachment's @shares too */
static u64 stale_from; /* in nanoseconds */

static void count_slot(struct farmem_swapdev *dev, u32 slot)
{
	struct farmem_backend *backend = farmem_backend_of(dev);
	struct farmem_store *store = backend->store;
	struct farmem_attachment *att;
	struct farmem_share *share;

	guard(rcu)();
	att = farmem_attachment_nearest(farmem_slot_memcg(dev, slot));
	if (!att)
		return;
	share = &att->shares[backend->index];
	share->slots++;
	share->far_pages += !farmem_slot_state(dev, slot).cached;
	if (store->ops->slot_bytes)
		share->compressed_bytes += store->ops->slot_bytes(store, slot);
}

static void take_census(void)
{
	u64 start = ktime_get_ns();
	struct farmem_attachment *att;
	unsigned long id;

	scoped_guard(rcu)
		xa_for_each(&farmem_attachments, id, att)
			memset(att->shares, 0, sizeof(att->shares));
	farmem_for_each_swapdev(dev) {
		if (!farmem_backend_of(dev))
			continue;
		farmem_for_each_used_slot(dev, slot)
			count_slot(dev, slot);
	}
	stale_from = start + (ktime_get_ns() - start) * (CENSUS_REST + 1);
}

int farmem_census_read(struct farmem_attachment *att, struct farmem_share *shares, bool exact)
{
	if (mutex_lock_interruptible(&census_lock))
		return -EINTR;
	if (exact || ktime_get_ns() >= stale_from)
		take_census();
	memcpy(shares, att->shares, sizeof(att->shares));
	mutex_unlock(&census_lock);
	return 0;
}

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

/*
 * The swap that /proc/meminfo and sysinfo(2) report. A backend serves only its
 * attachments, so its room beyond what they could send is of no use to anybody.
 * Counted as free swap, it would keep a killer such as earlyoom from ever acting.
 */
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
