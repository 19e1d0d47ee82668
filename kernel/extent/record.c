// SPDX-License-Identifier: GPL-2.0
#include <linux/slab.h>

#include "extent/record.h"

struct packed_page {
	struct farmem_history history;
	u32 state;
};

/* Replaced whole when the extent gains or loses a page. */
struct farmem_packed {
	struct rcu_head rcu;
	DECLARE_BITMAP(has, FARMEM_EXTENT_PAGES);
	struct packed_page page[];
};

#define for_each_page(index, bitmap) for_each_set_bit(index, bitmap, FARMEM_EXTENT_PAGES)

static struct kmem_cache *cache;

static unsigned int count(const unsigned long *pages)
{
	return bitmap_weight(pages, FARMEM_EXTENT_PAGES);
}

static size_t packed_bytes(const unsigned long *pages)
{
	return kmalloc_size_roundup(struct_size_t(struct farmem_packed, page, count(pages)));
}

/* Under RCU or the walk lock. A record has no pointer to that lock, so lockdep cannot check. */
static struct farmem_packed *packed_of(struct farmem_record *record)
{
	return rcu_dereference_raw(record->packed);
}

struct farmem_page_ref __farmem_record_page(struct farmem_record *record, unsigned int index)
{
	struct farmem_packed *packed = packed_of(record);
	struct packed_page *page;

	if (!packed || !test_bit(index, packed->has))
		return (struct farmem_page_ref){};
	page = &packed->page[bitmap_weight(packed->has, index)];
	return (struct farmem_page_ref){ &page->history, &page->state };
}

static size_t record_bytes(struct farmem_record *record)
{
	struct farmem_packed *packed = packed_of(record);

	return sizeof(*record) + (record->pages ? sizeof(*record->pages) : 0) +
	       (packed ? packed_bytes(packed->has) : 0);
}

/* The size of the xarray nodes that only @extent would use. It must not be in the xarray. */
static size_t node_bytes(struct farmem_records *records, unsigned long extent)
{
	size_t bytes = 0;

	for (unsigned long span = XA_CHUNK_SIZE; span / XA_CHUNK_SIZE <= TASK_SIZE_MAX >> PMD_SHIFT;
	     span *= XA_CHUNK_SIZE) {
		unsigned long first = round_down(extent, span);

		if (xa_find(&records->extents, &first, first + span - 1, XA_PRESENT))
			break;
		bytes += sizeof(struct xa_node);
	}
	return bytes;
}

static void account(struct farmem_records *records, ssize_t bytes)
{
	lockdep_assert_held(&records->lock);
	WRITE_ONCE(records->bytes, records->bytes + bytes);
}

static void free_record(struct farmem_record *record)
{
	kfree(record->pages);
	kfree(packed_of(record));
	kmem_cache_free(cache, record);
}

static void free_record_rcu(struct rcu_head *rcu)
{
	free_record(container_of(rcu, struct farmem_record, rcu));
}

struct farmem_record *farmem_record_get(struct farmem_records *records, unsigned long address)
{
	struct farmem_record *record = farmem_record_find(records, address);
	size_t nodes;

	if (record)
		return record;
	record = kmem_cache_zalloc(cache, FARMEM_GFP_METADATA);
	if (!record)
		return NULL;
	guard(mutex)(&records->lock);
	nodes = node_bytes(records, address >> PMD_SHIFT);
	if (xa_insert(&records->extents, address >> PMD_SHIFT, record, FARMEM_GFP_METADATA)) {
		free_record(record);
		return NULL;
	}
	account(records, record_bytes(record) + nodes);
	return record;
}

void farmem_record_remove(struct farmem_records *records, unsigned long address)
{
	struct farmem_record *record;

	guard(mutex)(&records->lock);
	record = xa_erase(&records->extents, address >> PMD_SHIFT);
	account(records, -record_bytes(record) - node_bytes(records, address >> PMD_SHIFT));
	call_rcu(&record->rcu, free_record_rcu);
}

void farmem_records_create(struct farmem_records *records)
{
	xa_init(&records->extents);
	mutex_init(&records->lock);
}

void farmem_records_destroy(struct farmem_records *records)
{
	struct farmem_record *record;
	unsigned long extent;

	xa_for_each(&records->extents, extent, record) {
		free_record(record);
		cond_resched();
	}
	xa_destroy(&records->extents);
}

void farmem_record_adopt(struct farmem_record *record, u32 generation)
{
	struct farmem_page_data *pages;
	struct farmem_packed *packed;

	lockdep_assert_in_rcu_read_lock();
	if (likely(READ_ONCE(record->generation) == generation))
		return;
	pages = READ_ONCE(record->pages);
	if (pages)
		memset(pages->state, 0, sizeof(pages->state));
	packed = packed_of(record);
	for (unsigned int left = packed ? count(packed->has) : 0; left--;)
		packed->page[left].state = 0;
	WRITE_ONCE(record->generation, generation);
}

void farmem_view_open(struct farmem_view *view, struct farmem_record *record,
		      struct farmem_page_data *spare)
{
	struct farmem_packed *packed = packed_of(record);
	unsigned int index, nr = 0;

	view->pages = record->pages ?: spare;
	if (record->pages)
		return;
	view->generation = READ_ONCE(record->generation);
	memset(spare, 0, sizeof(*spare));
	if (!packed)
		return;
	for_each_page(index, packed->has) {
		spare->history[index] = packed->page[nr].history;
		spare->state[index] = packed->page[nr++].state;
	}
}

void farmem_view_adopt(struct farmem_view *view, struct farmem_record *record, u32 generation)
{
	farmem_record_adopt(record, generation);
	if (record->pages || view->generation == generation)
		return;
	memset(view->pages->state, 0, sizeof(view->pages->state));
	view->generation = generation;
}

/*
 * Faults during the walk wrote to the packed form, so copy their pages' data to @copy. A changed
 * fault count identifies those pages, unless the count has saturated.
 */
static void catch_up(struct farmem_page_data *copy, struct farmem_packed *packed)
{
	struct packed_page *page = packed->page;
	unsigned int index;

	for_each_page(index, packed->has) {
		if (READ_ONCE(page->history.faults) != copy->history[index].faults) {
			copy->history[index] = page->history;
			copy->state[index] = page->state;
		}
		page++;
	}
}

static void pack(struct farmem_packed *packed, const struct farmem_page_data *copy)
{
	struct packed_page *page = packed->page;
	unsigned int index;

	for_each_page(index, packed->has)
		*page++ = (struct packed_page){ copy->history[index], copy->state[index] };
}

/*
 * Resizes the record for its known pages, and fills it from @copy. A record that has reached full
 * size never shrinks, just like its page table. Returns false if memory is short.
 */
static bool refit(struct farmem_record *record, const struct farmem_page_data *copy)
{
	struct farmem_packed *old = packed_of(record), *packed = NULL;
	DECLARE_BITMAP(known, FARMEM_EXTENT_PAGES);

	/* A fault can set a bit at any time. */
	bitmap_copy(known, record->known, FARMEM_EXTENT_PAGES);
	if (packed_bytes(known) < sizeof(*copy)) {
		packed = kmalloc(packed_bytes(known), FARMEM_GFP_METADATA);
		if (!packed)
			return false;
		bitmap_copy(packed->has, known, FARMEM_EXTENT_PAGES);
		pack(packed, copy);
	} else {
		struct farmem_page_data *pages = kmemdup(copy, sizeof(*copy), FARMEM_GFP_METADATA);

		if (!pages)
			return false;
		/* The fault path reads it without a lock. */
		smp_store_release(&record->pages, pages);
	}
	rcu_assign_pointer(record->packed, packed);
	kfree_rcu(old, rcu);
	return true;
}

void farmem_view_close(struct farmem_view *view, struct farmem_records *records,
		       struct farmem_record *record)
{
	struct farmem_packed *packed = packed_of(record);
	size_t before;

	if (record->pages)
		return;
	before = record_bytes(record);
	if (packed) {
		catch_up(view->pages, packed);
		pack(packed, view->pages);
	}
	if (!packed || !bitmap_equal(packed->has, record->known, FARMEM_EXTENT_PAGES)) {
		if (refit(record, view->pages)) {
			guard(mutex)(&records->lock);
			account(records, record_bytes(record) - before);
		} else if (packed) {
			bitmap_and(record->known, record->known, packed->has, FARMEM_EXTENT_PAGES);
		} else {
			bitmap_zero(record->known, FARMEM_EXTENT_PAGES);
		}
	}
	/* If a fault adopted the record meanwhile, pack() undid that, so it must happen again. */
	WRITE_ONCE(record->generation, view->generation);
}

/* kmalloc() would round a record up by a seventh. */
int farmem_records_init(void)
{
	cache = KMEM_CACHE(farmem_record, 0);
	return cache ? 0 : -ENOMEM;
}

void farmem_records_exit(void)
{
	kmem_cache_destroy(cache);
}
