/* SPDX-License-Identifier: GPL-2.0 */
/* What the module remembers of an extent's pages. It is advice: no data depends on it. */
#ifndef FARMEM_RECORD_H
#define FARMEM_RECORD_H

#include <linux/jiffies.h>
#include <linux/mm.h>
#include <linux/mutex.h>
#include <linux/xarray.h>

#include "common/paging/history.h"
#include "core/attachment.h"
#include "extent/utilisation.h"
#include "mm/extent.h"

/* Evictors allocate metadata, so that must not wait for eviction. */
#define FARMEM_GFP_METADATA (GFP_NOIO | __GFP_NORETRY | __GFP_NOWARN)

/*
 * One 2 MiB extent. Found under RCU or its walk lock. The fault path writes it without a lock, and
 * may lose a race with a walk: a page then seems a little hotter or colder than it is.
 */
struct farmem_record {
	/* An extent with few pages, as in a stack or a library, uses @packed and not @pages. */
	struct farmem_page_data *pages;
	struct farmem_packed __rcu *packed;
	DECLARE_BITMAP(known, FARMEM_EXTENT_PAGES); /* has a history */
	DECLARE_BITMAP(local, FARMEM_EXTENT_PAGES); /* at the last walk, and not evicted since */
	DECLARE_BITMAP(node, FARMEM_EXTENT_PAGES); /* at the last walk */
	DECLARE_BITMAP(prefetched, FARMEM_EXTENT_PAGES);
	DECLARE_BITMAP(stuck, FARMEM_EXTENT_PAGES); /* could not be evicted during @epoch */
	/* See coldness.h. A page that has left stays as quiet as it was then. */
	DECLARE_BITMAP(quiet, FARMEM_EXTENT_PAGES);
	u32 doubts[FARMEM_EXTENT_WORDS];
	struct farmem_utilisation utilisation;
	u32 epoch;
	u32 generation; /* of the policy that the states belong to */
	bool shared; /* it had shared pages at the last walk */
	bool settled; /* no page has been moved since the last walk */
	u16 dropped; /* subpages that held only zeros when we split their huge page, and still do */
	u16 accessed; /* the most pages that a walk has found accessed since the last scan */
	struct rcu_head rcu;
};

/* The records of one address space. Each comes and goes under its extent's walk lock. */
struct farmem_records {
	struct xarray extents; /* by address >> PMD_SHIFT */
	struct mutex lock; /* for changes to both, since neighbours share the xarray's nodes */
	size_t bytes;
};

/* A walk's access to a record's page data: the record's own, or else an unpacked copy. */
struct farmem_view {
	struct farmem_page_data *pages;
	u32 generation; /* of a copy's states */
};

/* Where a record keeps one page's data. Valid under RCU. */
struct farmem_page_ref {
	struct farmem_history *history;
	u32 *state;
};

/**
 * farmem_ticks() - read the module's clock
 *
 * Context: Any context.
 * Return: The time in units of FARMEM_TICK_MS.
 */
static inline u32 farmem_ticks(void)
{
	return get_jiffies_64() * MSEC_PER_SEC / (HZ * FARMEM_TICK_MS);
}

/**
 * farmem_now() - read the clock as histories keep it
 *
 * Context: Any context.
 * Return: The low 16 bits of farmem_ticks(), which wrap about every 2.3 hours.
 */
static inline u16 farmem_now(void)
{
	return farmem_ticks();
}

/**
 * farmem_idle_ticks() - the time since a page was last used
 * @history: the page's history
 * @now: from farmem_now()
 *
 * Context: Any context.
 * Return: The time in ticks; 0 if a fault on another CPU stamped the page just after @now.
 */
static inline u16 farmem_idle_ticks(const struct farmem_history *history, u16 now)
{
	u16 idle = now - READ_ONCE(history->last_used);

	return idle > U16_MAX - 64 ? 0 : idle;
}

/**
 * farmem_age_bucket() - the histogram bucket of an idle time
 * @idle_ticks: the page's idle time
 *
 * Context: Any context.
 * Return: min(fls(idle seconds), FARMEM_AGE_BUCKETS - 1).
 */
static inline unsigned int farmem_age_bucket(u16 idle_ticks)
{
	return min(fls(idle_ticks * FARMEM_TICK_MS / MSEC_PER_SEC), FARMEM_AGE_BUCKETS - 1);
}

/**
 * farmem_record_find() - find an extent's record
 * @records: the records of an address space
 * @address: an address in the extent
 *
 * Context: Under RCU or the walk lock, which keeps the record alive.
 * Return: The record, or NULL.
 */
static inline struct farmem_record *farmem_record_find(struct farmem_records *records,
						       unsigned long address)
{
	return xa_load(&records->extents, address >> PMD_SHIFT);
}

/**
 * __farmem_record_page() - the part of farmem_record_page() for packed records
 * @record: the extent's record
 * @index: the place of the page in its extent
 *
 * Context: Under RCU.
 * Return: As farmem_record_page().
 */
struct farmem_page_ref __farmem_record_page(struct farmem_record *record, unsigned int index);

/**
 * farmem_record_page() - find a page's history and policy state
 * @record: the extent's record
 * @index: the place of the page in its extent
 *
 * Context: Under RCU.
 * Return: Pointers to both. They are NULL if the record is packed and has no room for the page.
 */
static inline struct farmem_page_ref farmem_record_page(struct farmem_record *record,
							unsigned int index)
{
	struct farmem_page_data *pages = READ_ONCE(record->pages);

	lockdep_assert_in_rcu_read_lock();
	if (unlikely(!pages))
		return __farmem_record_page(record, index);
	return (struct farmem_page_ref){ &pages->history[index], &pages->state[index] };
}

/**
 * farmem_record_touch() - set the time of a page's last use, if the record has room for it
 * @record: the extent's record
 * @index: the place of the page in its extent
 * @now: the time, as farmem_now() gives it
 *
 * Context: Under RCU.
 */
static inline void farmem_record_touch(struct farmem_record *record, unsigned int index, u16 now)
{
	struct farmem_history *history = farmem_record_page(record, index).history;

	if (history)
		WRITE_ONCE(history->last_used, now);
}

/**
 * farmem_note_arrival() - note that a page has come back without being used
 * @att: the attachment
 * @record: the extent's record
 * @index: the place of the page in its extent
 * @now: from farmem_now()
 *
 * The page counts as used, or it would be the next victim. Under a controller it does not: its
 * first real use would then show a short idle time, and the page would seem busy.
 *
 * Context: Under RCU.
 */
static inline void farmem_note_arrival(const struct farmem_attachment *att,
				       struct farmem_record *record, unsigned int index, u16 now)
{
	if (!farmem_is_controlled(att))
		farmem_record_touch(record, index, now);
}

/**
 * farmem_record_get() - find an extent's record, or create it
 * @records: the records of an address space
 * @address: an address in the extent
 *
 * Context: Under the walk lock. May sleep.
 * Return: The record, or NULL if memory is short.
 */
struct farmem_record *farmem_record_get(struct farmem_records *records, unsigned long address);

/**
 * farmem_record_remove() - remove an extent's record, and free it after an RCU grace period
 * @records: the records of an address space
 * @address: an address in the extent, which must have a record
 *
 * Context: Under the walk lock. May sleep.
 */
void farmem_record_remove(struct farmem_records *records, unsigned long address);

/**
 * farmem_record_adopt() - zero a record's policy states if an earlier policy wrote them
 * @record: the extent's record
 * @generation: the generation of the running policy
 *
 * Context: Under RCU.
 */
void farmem_record_adopt(struct farmem_record *record, u32 generation);

/**
 * farmem_records_create() - set up the records of an address space, with none yet
 * @records: zeroed by the caller
 *
 * Context: Any context.
 */
void farmem_records_create(struct farmem_records *records);

/**
 * farmem_records_destroy() - free all the records of an address space
 * @records: the records of an address space
 *
 * Context: May sleep. No reader may be able to find them any more.
 */
void farmem_records_destroy(struct farmem_records *records);

/**
 * farmem_view_open() - give a walk a record's page data as full arrays
 * @view: gets the data
 * @record: the extent's record
 * @spare: where to unpack the record, unless it has reached full size
 *
 * Context: Under the walk lock.
 */
void farmem_view_open(struct farmem_view *view, struct farmem_record *record,
		      struct farmem_page_data *spare);

/**
 * farmem_view_adopt() - farmem_record_adopt(), for a record and its open view
 * @view: the view
 * @record: the extent's record
 * @generation: the generation of the running policy
 *
 * Context: Under RCU and the walk lock.
 */
void farmem_view_adopt(struct farmem_view *view, struct farmem_record *record, u32 generation);

/**
 * farmem_view_close() - write an unpacked copy back to its record
 * @view: the view
 * @records: the records of an address space
 * @record: the extent's record
 *
 * If memory is short, pages that the record has no room for are new again at the next walk.
 *
 * Context: Under the walk lock. May sleep.
 */
void farmem_view_close(struct farmem_view *view, struct farmem_records *records,
		       struct farmem_record *record);

/**
 * farmem_records_init() - create the slab cache of records
 *
 * Context: May sleep.
 * Return: 0 or -ENOMEM.
 */
int farmem_records_init(void);

/**
 * farmem_records_exit() - destroy the slab cache of records
 *
 * Context: May sleep. All records must have been freed, including those that wait for RCU.
 */
void farmem_records_exit(void);

#endif
