/* SPDX-License-Identifier: GPL-2.0 */
/* What the module remembers of an extent's pages. It is advice: no data depends on it. */
#ifndef FARMEM_RECORD_H
#define FARMEM_RECORD_H

#include <linux/jiffies.h>
#include <linux/mm.h>
#include <linux/xarray.h>

#include "bpf/farmem_abi.h"
#include "core/attachment.h"
#include "extent/utilisation.h"
#include "mm/extent.h"

/* Evictors allocate metadata, so that must not wait for eviction. */
#define FARMEM_GFP_METADATA (GFP_NOIO | __GFP_NORETRY | __GFP_NOWARN)

/* As policies see it. */
struct farmem_page_data {
	struct farmem_history history[FARMEM_EXTENT_PAGES];
	u32 state[FARMEM_EXTENT_PAGES];
};

/*
 * One 2 MiB extent. Found under RCU or the walk lock. The fault path writes it
 * without a lock, and may lose a race with a look: a page then seems a little
 * hotter or colder than it is.
 */
struct farmem_record {
	/* A stack or a library has a few pages to an extent, and those are kept packed. */
	struct farmem_page_data *pages;
	struct farmem_packed __rcu *packed;
	DECLARE_BITMAP(known, FARMEM_EXTENT_PAGES); /* has a history */
	DECLARE_BITMAP(local, FARMEM_EXTENT_PAGES); /* at the last look, and not evicted since */
	DECLARE_BITMAP(node, FARMEM_EXTENT_PAGES); /* at the last look */
	DECLARE_BITMAP(prefetched, FARMEM_EXTENT_PAGES);
	DECLARE_BITMAP(stuck, FARMEM_EXTENT_PAGES); /* could not be evicted during @epoch */
	/* See coldness.h. A page that has left stays as quiet as it was then. */
	DECLARE_BITMAP(quiet, FARMEM_EXTENT_PAGES);
	u32 doubts[FARMEM_EXTENT_WORDS];
	struct farmem_utilisation utilisation;
	u32 epoch;
	u32 generation; /* of the policy that the states belong to */
	bool shared; /* it had shared pages at the last look */
	bool settled; /* no page has been moved since the last look */
	u16 dropped; /* parts of a huge page that held only zeros when we split it, and still do */
	u16 accessed; /* the most pages that a look has found accessed since the last scan */
	struct rcu_head rcu;
};

/* Those of one address space. Changed under the walk lock. */
struct farmem_records {
	struct xarray extents; /* by address >> PMD_SHIFT */
	size_t bytes;
};

/* A look's access to a record's page data: the record's own, or else an unpacked copy. */
struct farmem_view {
	struct farmem_page_data *pages;
	u32 generation; /* of a copy's states */
};

/* Where a record keeps one page's data. Valid under RCU. */
struct farmem_page_ref {
	struct farmem_history *history;
	u32 *state;
};

static inline u32 farmem_ticks(void)
{
	return get_jiffies_64() * MSEC_PER_SEC / (HZ * FARMEM_TICK_MS);
}

/* The same as histories keep it, which wraps every 2 hours or so. */
static inline u16 farmem_now(void)
{
	return farmem_ticks();
}

/* A fault on another CPU may have stamped the page after @now was read. */
static inline u16 farmem_idle_ticks(const struct farmem_history *history, u16 now)
{
	u16 idle = now - READ_ONCE(history->last_used);

	return idle > U16_MAX - 64 ? 0 : idle;
}

static inline unsigned int farmem_age_bucket(u16 idle_ticks)
{
	return min(fls(idle_ticks * FARMEM_TICK_MS / MSEC_PER_SEC), FARMEM_AGE_BUCKETS - 1);
}

static inline struct farmem_record *farmem_record_find(struct farmem_records *records,
						       unsigned long address)
{
	return xa_load(&records->extents, address >> PMD_SHIFT);
}

struct farmem_page_ref __farmem_record_page(struct farmem_record *record, unsigned int index);

/* Under RCU. Empty for a page of a packed record that no look has seen. */
static inline struct farmem_page_ref farmem_record_page(struct farmem_record *record,
							unsigned int index)
{
	struct farmem_page_data *pages = READ_ONCE(record->pages);

	if (unlikely(!pages))
		return __farmem_record_page(record, index);
	return (struct farmem_page_ref){ &pages->history[index], &pages->state[index] };
}

/* Under RCU. */
static inline void farmem_record_touch(struct farmem_record *record, unsigned int index, u16 now)
{
	struct farmem_history *history = farmem_record_page(record, index).history;

	if (history)
		WRITE_ONCE(history->last_used, now);
}

/*
 * Under RCU, for a page that has come back though nobody has used it. It counts as used, or it
 * would be the next to go. But a controller would then take its real use for a sign of a busy page.
 */
static inline void farmem_note_arrival(const struct farmem_attachment *att,
				       struct farmem_record *record, unsigned int index, u16 now)
{
	if (!farmem_is_controlled(att))
		farmem_record_touch(record, index, now);
}

struct farmem_record *farmem_record_get(struct farmem_records *records, unsigned long address);
void farmem_record_remove(struct farmem_records *records, unsigned long address);
void farmem_record_adopt(struct farmem_record *record, u32 generation);
void farmem_records_destroy(struct farmem_records *records);

void farmem_view_open(struct farmem_view *view, struct farmem_record *record,
		      struct farmem_page_data *spare);
void farmem_view_adopt(struct farmem_view *view, struct farmem_record *record, u32 generation);
void farmem_view_close(struct farmem_view *view, struct farmem_records *records,
		       struct farmem_record *record);

int farmem_records_init(void);
void farmem_records_exit(void);

#endif
