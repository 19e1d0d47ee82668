// SPDX-License-Identifier: GPL-2.0
#include <linux/pagemap.h>

#include "evict/evictor.h"
#include "extent/walk.h"
#include "fault/fetch.h"
#include "fault/thp.h"
#include "mm/process.h"
#include "tier/kept.h"

#define NOTE_GROUP 16

struct run {
	struct farmem_attachment *att;
	struct vm_area_struct *vma;
	struct farmem_swapdev *dev;
	struct farmem_read *read;
	enum farmem_read_purpose purpose;
	bool counts; /* as a prefetch */
	unsigned int nr;
	unsigned long fetched; /* a bit for each page that we read, and did not find in the cache */
	struct farmem_far_page pages[FARMEM_FETCH_PAGES];
	struct folio *folios[FARMEM_FETCH_PAGES]; /* references */
};

static bool is_recall(const struct run *run)
{
	return run->purpose == FARMEM_READ_RECALL;
}

static bool is_same_extent(unsigned long a, unsigned long b)
{
	return !((a ^ b) & PMD_MASK);
}

/* Finds the far pages among the next in @fetch, as far as they are in one extent. */
static unsigned int find_far(struct run *run, struct farmem_fetch *fetch,
			     struct farmem_far_page *pages)
{
	unsigned int nr = 0;

	do {
		pages[nr++].address = fetch->address;
		farmem_fetch_skip(fetch);
	} while (fetch->pages && farmem_vma_contains(run->vma, fetch->address) &&
		 is_same_extent(pages->address, fetch->address));
	return farmem_far_pages_find(run->vma, pages, nr);
}

/*
 * Prefetching a part would break up a huge page that is far whole. So a dense run reads it all,
 * and then finds its pages in the swap cache; any other run leaves it far. Returns whether @page
 * and its neighbours in the extent are still wanted.
 */
static bool fetch_thp_if_dense(struct run *run, const struct farmem_far_page *page, bool dense)
{
	if (!farmem_thp_returns_whole(run->att, page))
		return true;
	if (is_recall(run)) {
		farmem_thp_read(run->att, page, run->purpose);
		return true;
	}
	if (!dense || !farmem_wait_for_room(run->att, FARMEM_THP_PAGES, FARMEM_ROOM_THP_PREFETCH) ||
	    !farmem_thp_read(run->att, page, run->purpose))
		return false;
	if (run->counts)
		farmem_count(run->att, prefetched_pages, FARMEM_THP_PAGES);
	return true;
}

/* A request goes to one backend: the first that a far page of the run is on. */
static bool is_on_device(struct run *run, const struct farmem_far_page *page)
{
	run->dev = run->dev ?: farmem_backend_get_type(page->type);
	return run->dev && farmem_swapdev_type(run->dev) == page->type &&
	       farmem_slot_state(run->dev, page->slot).used;
}

/* -ENOMEM: there was no room, frame or charge for the page. -ETIMEDOUT: a swapoff has it. */
static int add_far_page(struct run *run, const struct farmem_far_page *page, long room)
{
	struct folio *folio;

	farmem_slot_forget_failed_read(run->dev, page->slot);
	if (farmem_slot_state(run->dev, page->slot).cached) {
		folio = farmem_far_page_get_folio(page);
		if (!folio)
			return 0;
	} else {
		folio = run->nr < room ? farmem_read_add(run->read, run->dev, page, false) :
					 ERR_PTR(-ENOMEM);
		if (IS_ERR(folio))
			return PTR_ERR(folio) == -EEXIST ? 0 : PTR_ERR(folio);
		run->fetched |= BIT(run->nr);
	}
	run->pages[run->nr] = *page;
	run->folios[run->nr++] = folio;
	return 0;
}

static int add_far_pages(struct run *run, struct farmem_fetch *fetch)
{
	unsigned int found = 0;
	int err = 0;
	long room;

	while (fetch->pages && farmem_vma_contains(run->vma, fetch->address)) {
		unsigned int nr = find_far(run, fetch, run->pages + found);

		if (nr && fetch_thp_if_dense(run, run->pages + found, abs(fetch->stride) == 1))
			found += nr;
	}
	room = is_recall(run) ? LONG_MAX : farmem_room(run->att);
	for (unsigned int i = 0; i < found && !err; i++)
		if (is_on_device(run, &run->pages[i]))
			err = add_far_page(run, &run->pages[i], room);
	return err;
}

/* Linux maps a page as accessed. Clear the bit, so that it shows whether the prefetch was used. */
static void note_prefetched(struct run *run, unsigned int first, unsigned int last)
{
	const struct farmem_far_page *pages = run->pages + first;
	unsigned long fetched = (run->fetched & GENMASK(last, first)) >> first, mapped;
	struct farmem_record *record = NULL;
	u16 now = farmem_now();
	unsigned int i;

	guard(rcu)();
	mapped = farmem_swapin_clear_young(pages, fetched);
	for_each_set_bit(i, pages->shared ? &fetched : &mapped, BITS_PER_LONG) {
		unsigned int index = farmem_page_index(pages[i].address);

		if (!record || pages->shared)
			record = farmem_record_of(run->att, &pages[i], &index);
		if (record) {
			set_bit(index, record->prefetched);
			farmem_note_arrival(run->att, record, index, now);
		}
	}
}

/* Groups are small, since an access before the bit is cleared goes unnoticed. */
static bool ends_group(const struct run *run, unsigned int first, unsigned int i)
{
	return i + 1 == run->nr || i + 1 - first == NOTE_GROUP ||
	       !is_same_extent(run->pages[i].address, run->pages[i + 1].address);
}

static bool map_page(struct run *run, const struct farmem_far_page *page, struct folio *folio)
{
	bool thp = farmem_is_thp(folio) && !folio_mapped(folio);

	if (!farmem_swapin_map_ahead(page, folio))
		return false;
	if (page->shared)
		return true;
	if (thp)
		farmem_thp_arrived(run->att, page, !is_recall(run));
	if (folio_memcg(folio) != run->att->memcg)
		farmem_kept_copy_drop_if_stray(folio);
	return true;
}

static int map_pages(struct run *run)
{
	bool late = false;
	int mapped = 0;

	for (unsigned int i = 0, first = 0; i < run->nr; i++) {
		struct folio *folio = run->folios[i];

		if (map_page(run, &run->pages[i], folio)) {
			mapped++;
		} else {
			run->fetched &= ~BIT(i);
			late |= folio_test_locked(folio) || folio_test_writeback(folio);
		}
		folio_put(folio);
		if (!is_recall(run) && ends_group(run, first, i)) {
			note_prefetched(run, first, i);
			first = i + 1;
		}
	}
	if (run->counts)
		farmem_count(run->att, prefetched_pages, hweight_long(run->fetched));
	return late && is_recall(run) ? -ETIMEDOUT : mapped;
}

int farmem_fetch(struct farmem_attachment *att, struct vm_area_struct *vma,
		 struct farmem_fetch *fetch)
{
	struct run *run __free(kfree) =
		kmalloc(sizeof(*run), GFP_KERNEL | __GFP_NORETRY | __GFP_NOWARN);
	int err, mapped;

	if (!run)
		return -ENOMEM;
	memset(run, 0, offsetof(struct run, pages));
	run->att = att;
	run->vma = vma;
	run->purpose = fetch->recall ? FARMEM_READ_RECALL : FARMEM_READ_PREFETCH;
	run->counts = !fetch->recall && !fetch->moving;
	run->read = farmem_read_alloc(att, run->purpose, fetch->pages);
	if (!run->read)
		return -ENOMEM;
	err = add_far_pages(run, fetch);
	farmem_read_submit(run->read);
	farmem_read_wait(run->read);
	mapped = map_pages(run);
	if (!err && is_recall(run) && READ_ONCE(run->read->error))
		err = -EIO;
	farmem_read_put(run->read);
	if (run->dev)
		farmem_swapdev_put(run->dev);
	return err ?: mapped;
}
