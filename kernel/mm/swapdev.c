// SPDX-License-Identifier: GPL-2.0
#include "mm/internal.h"
#include "mm/memcg.h"

unsigned long farmem_swap_types __read_mostly;

struct farmem_swapdev *farmem_swapdev_get(unsigned int type)
{
	swp_entry_t entry = swp_entry(type, 1);

	/* get_swap_device() complains about a type that was never used. */
	return farmem_swap_info(entry) ? farmem_swapdev_get_entry(entry) : NULL;
}

struct farmem_swapdev *farmem_swapdev_get_next(struct farmem_swapdev *previous)
{
	unsigned int type = previous ? farmem_swapdev_type(previous) + 1 : 0;
	struct farmem_swapdev *dev = NULL;

	if (previous)
		farmem_swapdev_put(previous);
	while (!dev && type < MAX_SWAPFILES)
		dev = farmem_swapdev_get(type++);
	return dev;
}

long farmem_swapdev_free_slots(struct farmem_swapdev *dev)
{
	if (farmem_swapdev_is_leaving(dev))
		return 0;
	return farmem_si(dev)->pages - farmem_swapdev_used_slots(dev);
}

void farmem_swapdev_claim(struct farmem_swapdev *dev)
{
	set_bit(farmem_swapdev_type(dev), &farmem_swap_types);
	farmem_swapdev_withdraw(dev);
}

bool farmem_swapdev_was_claimed(unsigned int type)
{
	return test_bit(type, &farmem_swap_types);
}

/* Readahead in Linux 7.0 can reach a slot that is only reserved, and that the store never got. */
static bool is_idle_read(struct bio *bio, struct folio *folio)
{
	return bio_op(bio) == REQ_OP_READ && !folio_test_large(folio) &&
	       !farmem_slot_state(farmem_folio_swapdev(folio), farmem_folio_slot(folio)).owned;
}

bool farmem_bio_is_swap(struct bio *bio)
{
	struct folio *folio;

	if (!bio->bi_iter.bi_size || bio_flagged(bio, BIO_PAGE_PINNED))
		return false;
	folio = page_folio(bio_page(bio));
	return farmem_folio_has_slot(folio) &&
	       farmem_folio_slot(folio) == bio->bi_iter.bi_sector >> PAGE_SECTORS_SHIFT &&
	       bio_page(bio) == &folio->page && !bio_offset(bio) &&
	       mp_bvec_iter_len(bio->bi_io_vec, bio->bi_iter) == folio_size(folio) &&
	       bio->bi_iter.bi_size == folio_size(folio) && !is_idle_read(bio, folio);
}

void farmem_swapdev_fill_header(void *page, u32 slots)
{
	union swap_header *header = page;

	header->info.version = 1;
	header->info.last_page = slots - 1;
	memcpy(header->magic.magic, "SWAPSPACE2", sizeof(header->magic.magic));
}

u32 farmem_slot_next_used(struct farmem_swapdev *dev, u32 previous)
{
	struct swap_info_struct *si = farmem_si(dev);

	for (pgoff_t offset = previous + 1UL; offset < si->max; offset++) {
		if (offset % SZ_4K == 0)
			cond_resched();
		if (offset % FARMEM_CLUSTER_SLOTS == 0 &&
		    !data_race(farmem_cluster_of(si, offset)->count))
			offset += FARMEM_CLUSTER_SLOTS - 1;
		else if (farmem_slot_state(dev, offset).used)
			return offset;
	}
	return 0;
}

struct mem_cgroup *farmem_slot_memcg(struct farmem_swapdev *dev, u32 slot)
{
	/* The slot may be of an earlier, larger device that had the same type. */
	if (slot >= farmem_si(dev)->max)
		return NULL;
	return farmem_memcg_find(farmem_slot_memcg_id(farmem_entry(dev, slot)));
}

struct folio *farmem_slot_get_kept(struct farmem_swapdev *dev, u32 slot)
{
	struct farmem_slot_state state = farmem_slot_state(dev, slot);

	return state.cached && !state.owned ? farmem_swapcache_get(farmem_entry(dev, slot)) : NULL;
}

void farmem_slot_distrust_copy(struct farmem_swapdev *dev, u32 slot)
{
	struct folio *folio __free(folio_put) = farmem_swapcache_get(farmem_entry(dev, slot));

	if (folio && folio_test_uptodate(folio))
		folio_set_dirty(folio);
}

void farmem_slot_forget_failed_read(struct farmem_swapdev *dev, u32 slot)
{
	swp_entry_t entry = farmem_entry(dev, slot);
	struct folio *folio __free(folio_put) =
		farmem_slot_state(dev, slot).cached ? farmem_swapcache_get(entry) : NULL;

	if (!folio || folio_test_uptodate(folio) || !folio_trylock(folio))
		return;
	if (folio_test_swapcache(folio) && farmem_read_failed(folio))
		farmem_swapcache_delete(folio);
	folio_unlock(folio);
}

bool farmem_folio_has_far_slot(struct folio *folio)
{
	return folio_test_swapcache(folio) && farmem_entry_may_be_far(folio->swap);
}

bool farmem_folio_free_slot(struct folio *folio)
{
	return kcall(folio_free_swap)(folio);
}
