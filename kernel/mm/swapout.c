// SPDX-License-Identifier: GPL-2.0
/* The parts of shrink_folio_list() and of the swap writer that a batch of victims needs. */
#include "mm/compat/vmstat.h"
#include "mm/internal.h"
#include "mm/lru.h"
#include "mm/swapout.h"

#define DISCARD_WAIT (HZ / 10)

bool farmem_page_is_zero(struct page *page)
{
	const unsigned long *words = page_address(page);

	/* A page with a short header and an empty tail is the common other case. */
	return !words[0] && !words[PAGE_SIZE / sizeof(long) - 1] &&
	       !memchr_inv(words, 0, PAGE_SIZE);
}

/* Not unmapped or truncated since it was isolated. */
static bool is_in_use(struct folio *folio)
{
	return folio_test_anon(folio) ? folio_mapped(folio) : !!folio->mapping;
}

static bool lock_victim(struct folio *folio)
{
	if (!folio_trylock(folio)) {
		farmem_folio_putback(folio);
		return false;
	}
	if (is_in_use(folio) && !folio_test_writeback(folio) &&
	    !folio_contain_hwpoisoned_page(folio))
		return true;
	farmem_folio_unlock_and_putback(folio);
	return false;
}

static bool needs_slot(struct farmem_swapdev *dev, struct folio *folio)
{
	return !farmem_folio_is_lazyfree(folio) && !farmem_folio_has_slot_on(dev, folio);
}

static unsigned int reserve_small(struct farmem_swapout *out, swp_entry_t *slots, unsigned int nr)
{
	unsigned long deadline = jiffies + DISCARD_WAIT;
	unsigned int got;

	/* What is free may all be waiting for its discard. */
	while (!(got = farmem_slots_reserve(out->dev, slots, nr, out->dense)) &&
	       farmem_swapdev_free_slots(out->dev) > 0 && time_before(jiffies, deadline))
		schedule_timeout_uninterruptible(1);
	return got;
}

/* Reserves slots for @nr folios that are like @first in size. Returns for how many it got them. */
static unsigned int reserve_slots(struct farmem_swapout *out, struct folio *first,
				  swp_entry_t *slots, unsigned int nr)
{
	long room = nr ? out->make_room(out, first, nr * folio_nr_pages(first)) : 0;

	if (!nr || room < folio_nr_pages(first))
		return 0;
	if (!folio_test_large(first))
		return reserve_small(out, slots, min_t(long, nr, room));
	*slots = farmem_slots_reserve_huge(out->dev);
	return !!slots->val;
}

/* A slot on another device must stay for as long as a forked process points at it. */
static bool may_have_slot(struct farmem_swapout *out, struct folio *folio, swp_entry_t slot)
{
	bool has_other = folio_test_swapcache(folio);

	if (has_other &&
	    farmem_slot_state(farmem_folio_swapdev(folio), farmem_folio_slot(folio)).owned)
		return false;
	return out->accepts(out, folio, swp_offset(slot)) &&
	       (!has_other || farmem_folio_free_slot(folio));
}

/*
 * Leaves the folios that the device takes, locked, and in @scratch a slot for each that needs one.
 * The folios are in address order and the slots ascend, so neighbours stay neighbours.
 */
static unsigned int choose_victims(struct farmem_swapout *out, struct folio **folios,
				   unsigned int nr, struct farmem_swapout_scratch *scratch,
				   struct list_head *passed)
{
	unsigned int locked = 0, wanted = 0, taken = 0, used = 0, spare;
	long slot_pages;

	for (unsigned int i = 0; i < nr; i++) {
		if (!lock_victim(folios[i]))
			continue;
		wanted += needs_slot(out->dev, folios[i]);
		folios[locked++] = folios[i];
	}
	spare = reserve_slots(out, folios[0], scratch->spare, wanted);
	slot_pages = spare ? folio_nr_pages(folios[0]) : 0;
	for (unsigned int i = 0; i < locked; i++) {
		struct folio *folio = folios[i];
		bool new_slot = needs_slot(out->dev, folio);

		if (new_slot ? used < spare && may_have_slot(out, folio, scratch->spare[used]) :
			       out->open) {
			scratch->slots[taken] = new_slot ? scratch->spare[used++] : (swp_entry_t){};
			folios[taken++] = folio;
		} else {
			folio_unlock(folio);
			list_add_tail(&folio->lru, passed);
		}
	}
	while (used < spare)
		farmem_slots_unreserve(scratch->spare[used++], slot_pages);
	return taken;
}

/* A shared page enters the swap cache only after the shootdown. */
static bool enters_cache(struct folio *folio, swp_entry_t slot)
{
	return slot.val && folio_test_anon(folio);
}

/* Counts the folios, from the first on, that can be bound to their slots in one call. */
static unsigned int measure_bind(struct folio **folios, const swp_entry_t *slots, unsigned int nr)
{
	unsigned int run = 0;

	while (run < min(nr, FARMEM_BIND_FOLIOS) && enters_cache(folios[run], slots[run]))
		run++;
	return run;
}

/* Returns how many folios are left. */
static unsigned int add_to_cache(struct farmem_swapout *out, struct folio **folios,
				 swp_entry_t *slots, unsigned int nr)
{
	unsigned int left = 0, tried = 0;

	for (unsigned int i = 0; i < nr; i++) {
		struct folio *folio = folios[i];

		if (enters_cache(folio, slots[i])) {
			if (i >= tried) {
				tried = i + measure_bind(folios + i, slots + i, nr - i);
				farmem_slots_bind(out->dev, folios + i, slots + i, tried - i);
			}
			if (!folio_test_swapcache(folio)) {
				out->uncharged += folio_nr_pages(folio);
				farmem_folio_unlock_and_putback(folio);
				continue;
			}
			/* The slot holds nothing yet, even if the PTE turns out to be clean. */
			folio_set_dirty(folio);
		}
		slots[left] = slots[i];
		folios[left++] = folio;
	}
	return left;
}

/* Whoever holds a pin, or any reference beside ours and a cache's, may be writing. */
static bool is_ours_alone(struct folio *folio)
{
	return !folio_mapped(folio) && folio_ref_count(folio) == 1 + folio_nr_pages(folio);
}

/* After the shootdown. A shared page moves from its file to @slot only now. */
static bool may_leave(struct farmem_swapdev *dev, struct folio *folio, swp_entry_t slot)
{
	if (!folio_test_anon(folio) && slot.val) {
		if (is_ours_alone(folio))
			farmem_shmem_to_cache(folio, slot);
		else
			farmem_slots_unreserve(slot, folio_nr_pages(folio));
	}
	if (farmem_folio_is_lazyfree(folio))
		return !folio_mapped(folio);
	return farmem_folio_has_slot_on(dev, folio) && is_ours_alone(folio);
}

unsigned int farmem_swapout_unmap(struct farmem_swapout *out, struct folio **folios,
				  unsigned int nr, struct farmem_swapout_scratch *scratch,
				  struct list_head *passed)
{
	unsigned int leaving = 0;

	nr = choose_victims(out, folios, nr, scratch, passed);
	nr = add_to_cache(out, folios, scratch->slots, nr);
	out->shootdowns += farmem_unmap(out->dev, folios, nr);
	for (unsigned int i = 0; i < nr; i++) {
		if (may_leave(out->dev, folios[i], scratch->slots[i]))
			folios[leaving++] = folios[i];
		else
			farmem_folio_unlock_and_putback(folios[i]);
	}
	return leaving;
}

/* A stale zswap entry or zero-map bit would win over the device at the next read. */
static bool needs_write(struct farmem_swapdev *dev, struct page *page, u32 slot)
{
	bool zero = farmem_page_is_zero(page);

	if (!kcall(zswap_never_enabled)())
		kcall(zswap_invalidate)(farmem_entry(dev, slot));
	farmem_slot_set_zero(dev, slot, zero);
	if (zero)
		farmem_count_folio_event(page_folio(page), SWPOUT_ZERO, 1);
	return !zero;
}

unsigned int farmem_swapout_start_write(struct farmem_swapdev *dev, struct folio *folio,
					struct farmem_io_page *pages)
{
	u32 first = farmem_folio_slot(folio);
	unsigned int nr = 0;

	VM_WARN_ON_FOLIO(!folio_test_locked(folio), folio);
	folio_clear_dirty(folio);
	for (long i = 0; i < folio_nr_pages(folio); i++)
		if (needs_write(dev, folio_page(folio, i), first + i))
			pages[nr++] = (struct farmem_io_page){ folio_page(folio, i), first + i };
	if (nr)
		folio_start_writeback(folio);
	return nr;
}

/* To Linux's statistics this is background reclaim. */
static void count_reclaimed(struct folio *folio, unsigned int nr)
{
	farmem_count_reclaim(folio, PGSCAN_KSWAPD, nr);
	farmem_count_reclaim(folio, PGSTEAL_KSWAPD, nr);
}

/* Empties a batch of small folios of one cgroup, which are unlocked and have counts of 0. */
static unsigned int release(struct folio_batch *batch, bool recycle)
{
	unsigned int nr = folio_batch_count(batch);

	if (!nr)
		return 0;
	count_reclaimed(batch->folios[0], nr);
	kcall(__mem_cgroup_uncharge_folios)(batch);
	farmem_frames_put(batch, recycle);
	return nr;
}

unsigned int farmem_swapout_flush(struct farmem_leavers *leavers)
{
	struct folio_batch *batch = &leavers->batch;
	unsigned int nr = folio_batch_count(batch);
	unsigned long evicted = leavers->lazyfree ? 0 : farmem_swapcache_evict(leavers->dev, batch);

	folio_batch_reinit(batch);
	for (unsigned int i = 0; i < nr; i++) {
		struct folio *folio = batch->folios[i];

		if (leavers->lazyfree ? folio_ref_freeze(folio, 1) : evicted & BIT(i)) {
			folio_unlock(folio);
			folio_batch_add(batch, folio);
		} else {
			farmem_folio_unlock_and_putback(folio);
		}
	}
	return release(batch, leavers->recycle);
}

/* Leaves the folio's count frozen at 0, unless it returns false. */
static bool detach_thp(struct folio *folio)
{
	if (farmem_folio_is_lazyfree(folio))
		return folio_ref_freeze(folio, 1);
	guard(rcu)();
	return kcall(__remove_mapping)(folio_mapping(folio), folio, true, folio_memcg(folio));
}

static unsigned int free_thp(struct folio *folio)
{
	if (!detach_thp(folio)) {
		farmem_folio_unlock_and_putback(folio);
		return 0;
	}
	folio_unlock(folio);
	count_reclaimed(folio, HPAGE_PMD_NR);
	farmem_count_folio_event(folio, THP_SWPOUT, 1);
	__folio_put(folio);
	return HPAGE_PMD_NR;
}

unsigned int farmem_swapout_free(struct farmem_leavers *leavers, struct folio *folio)
{
	struct folio_batch *batch = &leavers->batch;
	bool lazyfree = farmem_folio_is_lazyfree(folio);
	unsigned int freed = 0;

	/* Linux marks a page so as it ages, and counts a refault of such a page as pressure. */
	if (folio_test_active(folio)) {
		folio_clear_active(folio);
		folio_set_workingset(folio);
	}
	if (folio_test_writeback(folio)) {
		farmem_folio_unlock_and_putback(folio);
		return 0;
	}
	if (folio_test_large(folio))
		return free_thp(folio);
	if (folio_batch_count(batch) &&
	    (lazyfree != leavers->lazyfree || folio->memcg_data != batch->folios[0]->memcg_data))
		freed = farmem_swapout_flush(leavers);
	leavers->lazyfree = lazyfree;
	if (!folio_batch_add(batch, folio))
		freed += farmem_swapout_flush(leavers);
	return freed;
}

int farmem_swapout_assign(struct farmem_swapout *out, struct farmem_slot_request *request)
{
	struct folio *folio = request->folio;
	swp_entry_t slot;

	if (!reserve_slots(out, folio, &slot, 1))
		return -ENOSPC;
	/* zswap may take the page after all, and the device would then never see it. */
	if (!out->accepts(out, folio, kcall(zswap_never_enabled)() ? swp_offset(slot) : 0)) {
		farmem_slots_unreserve(slot, folio_nr_pages(folio));
		return -ENOSPC;
	}
	if (!farmem_slot_grant(folio, slot))
		return -EDQUOT;
	request->entry = slot;
	return 0;
}

/* Linux may have taken slots from a new device of ours before we could claim it. */
bool farmem_swapout_assign_other(struct farmem_slot_request *request)
{
	for (;;) {
		swp_entry_t slot = farmem_slot_ask_linux(request);
		struct farmem_swapdev *dev __free(farmem_swapdev) = farmem_swapdev_get_entry(slot);

		if (!dev || !farmem_swapdev_private(dev)) {
			request->entry = slot;
			return slot.val;
		}
		farmem_swapdev_claim(dev);
		farmem_slot_revoke(request->folio, slot);
	}
}

void farmem_swapout_decline(struct farmem_slot_request *request)
{
	farmem_slot_grant(request->folio, (swp_entry_t){});
}
