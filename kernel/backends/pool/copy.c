// SPDX-License-Identifier: GPL-2.0
/*
 * Copying a region's pages between servers, through this machine. The pages go in batches. All
 * batches are read at once, and each is written while the later ones are still arriving.
 *
 * The first batch always has its frames, so copying makes progress when memory is short. The others
 * get theirs only from free memory, and give them back when the repair worker rests.
 */
#include <linux/slab.h>

#include "pool.h"

#define NR_BATCHES (FR_REGION_SLOTS / FR_COPY_PAGES)

static void free_frames(struct fr_copy *batch)
{
	for (int i = 0; i < FR_COPY_PAGES && batch->pages[i].page; i++) {
		__free_page(batch->pages[i].page);
		batch->pages[i].page = NULL;
	}
}

static bool get_frames(struct fr_copy *batch, gfp_t gfp)
{
	if (batch->pages[0].page)
		return true;
	for (int i = 0; i < FR_COPY_PAGES; i++) {
		batch->pages[i].page = alloc_page(gfp);
		if (!batch->pages[i].page) {
			free_frames(batch);
			return false;
		}
	}
	return true;
}

/* The first slot from @slot on that can be read and that one of @targets lacks, or the end. */
u32 fr_copy_next(struct fr_region *region, u32 slot, u32 targets)
{
	u32 readable = fr_region_readable(region);

	for (; slot < FR_REGION_SLOTS; slot++) {
		u32 holders = fr_slot_holders(region, slot);

		if ((targets & ~holders) && (holders & readable))
			break;
	}
	return slot;
}

/*
 * Copies the slots from @slot on to those of @targets that lack them, as far as it can. Returns the
 * slot at which it ran out of batches, or the end. The region is frozen: a slot may be freed
 * meanwhile, but it cannot come to hold anything else.
 */
u32 fr_copy_slots(struct fr_pool *pool, struct fr_region *region, u32 slot, u32 targets)
{
	struct fr_copy *batch, *end = pool->batches;

	slot = fr_copy_next(region, slot, targets);
	while (slot < FR_REGION_SLOTS && end < pool->batches + NR_BATCHES &&
	       get_frames(end, GFP_NOWAIT | __GFP_NOMEMALLOC)) {
		unsigned int nr = 0;

		for (; slot < FR_REGION_SLOTS && nr < FR_COPY_PAGES;
		     slot = fr_copy_next(region, slot + 1, targets))
			end->pages[nr++].slot = region->number * FR_REGION_SLOTS + slot;
		fr_io_copy_read(pool, end++, nr);
	}
	for (batch = pool->batches; batch < end; batch++)
		fr_io_copy_write(batch, targets);
	for (batch = pool->batches; batch < end; batch++) {
		wait_for_completion(&batch->done);
		WRITE_ONCE(pool->rebuilt_pages, pool->rebuilt_pages + batch->io.nr);
	}
	return slot;
}

void fr_copy_rest(struct fr_pool *pool)
{
	for (int i = 1; i < NR_BATCHES; i++)
		free_frames(&pool->batches[i]);
}

/* Even after an error, the caller owes fr_copy_exit(). */
int fr_copy_init(struct fr_pool *pool)
{
	pool->batches = kvcalloc(NR_BATCHES, sizeof(*pool->batches), GFP_KERNEL);
	return pool->batches && get_frames(pool->batches, GFP_KERNEL) ? 0 : -ENOMEM;
}

void fr_copy_exit(struct fr_pool *pool)
{
	if (pool->batches)
		free_frames(pool->batches);
	kvfree(pool->batches);
}
