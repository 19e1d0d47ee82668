// SPDX-License-Identifier: GPL-2.0
/* The parts of shrink_folio_list() and swap_writepage() that a batch of victims needs. */
#include "mm/internal.h"
#include "mm/lru.h"
#include "mm/swapout.h"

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

/* Takes slots for @nr folios that are like @first in size. Returns for how many it got them. */
static unsigned int alloc_slots(struct farmem_swapout *out, struct folio *first, swp_entry_t *slots,
				unsigned int nr)
{
	long room = nr ? out->make_room(out, first, nr * folio_nr_pages(first)) : 0;

	if (!nr || room < folio_nr_pages(first))
		return 0;
	if (!folio_test_large(first))
		return farmem_slots_alloc(out->dev, slots, min(nr, room), out->dense);
	*slots = farmem_slots_alloc_huge(out->dev);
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
	spare = alloc_slots(out, folios[0], scratch->spare, wanted);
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
		farmem_slots_free_run(scratch->spare[used++], slot_pages);
	return taken;
}

/* add_to_swap() with the slot given. The slot is used up either way. */
static bool add_anon_to_cache(struct folio *folio, swp_entry_t slot)
{
	if (!farmem_slot_charge(folio, slot))
		return false;
	if (farmem_swapcache_add(folio, slot, __GFP_HIGH | __GFP_NOMEMALLOC | __GFP_NOWARN, NULL)) {
		kcall(put_swap_folio)(folio, slot);
		return false;
	}
	/* The slot holds nothing yet, even if the PTE turns out to be clean. */
	folio_set_dirty(folio);
	return true;
}

static unsigned int unmap_victims(struct farmem_swapout *out, struct folio **folios,
				  swp_entry_t *slots, unsigned int nr)
{
	unsigned int unmapped = 0;

	for (unsigned int i = 0; i < nr; i++) {
		struct folio *folio = folios[i];
		/* A private huge page is PTE-mapped by now, but a shared one may still have PMDs. */
		enum ttu_flags flags = folio_test_large(folio) ? TTU_SPLIT_HUGE_PMD | TTU_SYNC : 0;

		if (slots[i].val && folio_test_anon(folio) && !add_anon_to_cache(folio, slots[i])) {
			out->uncharged += folio_nr_pages(folio);
			farmem_folio_unlock_and_putback(folio);
			continue;
		}
		kcall(try_to_unmap)(folio, TTU_BATCH_FLUSH | flags);
		slots[unmapped] = slots[i];
		folios[unmapped++] = folio;
	}
	out->shootdowns += current->tlb_ubc.flush_required;
	/* Until this returns, another CPU can still write to the pages. */
	kcall(try_to_unmap_flush)();
	return unmapped;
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
			farmem_slots_free_run(slot, folio_nr_pages(folio));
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
	nr = unmap_victims(out, folios, scratch->slots, nr);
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
	if (!kcall(zswap_never_enabled)())
		kcall(zswap_invalidate)(farmem_entry(dev, slot));
	if (farmem_page_is_zero(page)) {
		set_bit(slot, farmem_si(dev)->zeromap);
		farmem_count_event(folio_memcg(page_folio(page)), SWPOUT_ZERO, 1);
		return false;
	}
	if (farmem_slot_is_zero(dev, slot))
		clear_bit(slot, farmem_si(dev)->zeromap);
	return true;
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
static void count_reclaimed(struct mem_cgroup *memcg, unsigned int nr)
{
	farmem_count_event(memcg, PGSCAN_KSWAPD, nr);
	farmem_count_event(memcg, PGSTEAL_KSWAPD, nr);
}

unsigned int farmem_swapout_uncharge(struct farmem_freed_frames *frames)
{
	unsigned int nr = folio_batch_count(&frames->batch);

	if (!nr)
		return 0;
	count_reclaimed(folio_memcg(frames->batch.folios[0]), nr);
	kcall(__mem_cgroup_uncharge_folios)(&frames->batch);
	farmem_frames_put(&frames->batch, frames->recycle);
	return nr;
}

/* Succeeds if the folio is clean and only we and the swap cache hold it. Freezes its count at 0. */
static bool remove_from_cache(struct folio *folio)
{
	if (farmem_folio_is_lazyfree(folio))
		return folio_ref_freeze(folio, 1);
	return folio_test_swapcache(folio) && !folio_test_writeback(folio) &&
	       kcall(__remove_mapping)(folio_mapping(folio), folio, true, folio_memcg(folio));
}

int farmem_swapout_free(struct farmem_freed_frames *frames, struct folio *folio)
{
	struct folio_batch *batch = &frames->batch;
	unsigned int uncharged = 0;

	/* Linux marks a page so as it ages, and counts a refault of such a page as pressure. */
	if (folio_test_active(folio)) {
		folio_clear_active(folio);
		folio_set_workingset(folio);
	}
	if (!remove_from_cache(folio)) {
		farmem_folio_unlock_and_putback(folio);
		return -EBUSY;
	}
	folio_unlock(folio);
	if (folio_test_large(folio)) {
		count_reclaimed(folio_memcg(folio), HPAGE_PMD_NR);
		farmem_count_event(folio_memcg(folio), THP_SWPOUT, 1);
		__folio_put(folio);
		return HPAGE_PMD_NR;
	}
	if (folio_batch_count(batch) && folio_memcg(batch->folios[0]) != folio_memcg(folio))
		uncharged = farmem_swapout_uncharge(frames);
	if (!folio_batch_add(batch, folio))
		uncharged += farmem_swapout_uncharge(frames);
	return uncharged;
}

int farmem_swapout_assign(struct farmem_swapout *out, struct farmem_slot_request *request)
{
	struct folio *folio = request->folio;
	swp_entry_t slot;

	if (!alloc_slots(out, folio, &slot, 1))
		return -ENOSPC;
	/* zswap may take the page after all, and the device would then never see it. */
	if (!out->accepts(out, folio, kcall(zswap_never_enabled)() ? swp_offset(slot) : 0)) {
		farmem_slots_free_run(slot, folio_nr_pages(folio));
		return -ENOSPC;
	}
	if (!farmem_slot_charge(folio, slot))
		return -EDQUOT;
	request->entry = slot;
	return 0;
}

/* Linux may have taken slots from a new device of ours before we could claim it. */
bool farmem_swapout_assign_other(struct farmem_slot_request *request)
{
	for (;;) {
		swp_entry_t slot = kcall(folio_alloc_swap)(request->folio);
		struct farmem_swapdev *dev __free(farmem_swapdev) = farmem_swapdev_get_entry(slot);

		if (!dev || !farmem_swapdev_private(dev)) {
			request->entry = slot;
			return slot.val;
		}
		farmem_swapdev_claim(dev);
		kcall(put_swap_folio)(request->folio, slot);
	}
}

void farmem_swapout_decline(struct farmem_slot_request *request)
{
	farmem_slot_charge(request->folio, (swp_entry_t){});
}
