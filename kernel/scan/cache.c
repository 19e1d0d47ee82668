// SPDX-License-Identifier: GPL-2.0
/*
 * No page table tells of a read() or a write(), and the multi-generational LRU keeps even a busy
 * file's pages on what it reports as the inactive list. So a fixed sample of the machine's page
 * frames is watched, by the referenced flag that Linux sets at each use.
 */
#include <linux/hash.h>
#include <linux/mm.h>
#include <linux/mm_inline.h>

#include "core/attachment.h"
#include "hooks/swap.h"
#include "scan/cache.h"

#define MIN_STRIDE 64UL
#define MAX_WATCHES 16384
#define UPDATE_INTERVAL HZ

struct watch {
	struct farmem_history history;
	u16 identity; /* of the file and the place in it, so that a reused frame starts afresh */
};

static DEFINE_MUTEX(watches_lock); /* guards each attachment's @cache_samples too */
static struct watch *watches;
static unsigned int nr_watches;
static unsigned long stride, updated;

/* Not always the first of its stride, where large folios begin. */
static unsigned long watched_pfn(unsigned int index)
{
	return index * stride + hash_32(index, 32) % stride;
}

/* Returns a reference to the page cache folio in that frame, or NULL. */
static struct folio *get_cache_folio(unsigned long pfn)
{
	struct page *page = pfn_to_online_page(pfn);
	struct folio *folio = page ? page_folio(page) : NULL;

	if (!folio || !folio_test_lru(folio) || !folio_is_file_lru(folio) || !folio_try_get(folio))
		return NULL;
	if (page_folio(page) == folio && folio_test_lru(folio) && folio_is_file_lru(folio) &&
	    !folio_test_anon(folio) && !folio_test_unevictable(folio))
		return folio;
	folio_put(folio);
	return NULL;
}

/* The classic LRU clears the referenced flag as it activates a folio, so that counts as a change. */
static u16 identify(struct folio *folio)
{
	return hash_long((unsigned long)READ_ONCE(folio->mapping) + 2 * folio->index + folio_test_active(folio), 16) ?:
		       1;
}

/* A mapped folio is taken to be in use, as a program's text is. */
static u16 update_watch(struct watch *watch, struct folio *folio, bool used, u16 now)
{
	u16 identity = identify(folio);

	if (used || identity != watch->identity || folio_mapped(folio) || folio_test_dirty(folio))
		watch->history.last_used = now;
	else if (farmem_idle_ticks(&watch->history, now) > FARMEM_MAX_IDLE_TICKS)
		watch->history.last_used = now - FARMEM_MAX_IDLE_TICKS;
	watch->identity = identity;
	return farmem_idle_ticks(&watch->history, now);
}

static void clear_samples(void)
{
	struct farmem_attachment *att;
	unsigned long id;

	guard(rcu)();
	xa_for_each(&farmem_attachments, id, att)
		memset(att->cache_samples, 0, sizeof(att->cache_samples));
}

/* A large folio may have several watches, one after the other, and has one flag for them all. */
struct round {
	unsigned long pfn; /* of the last folio */
	bool used;
	u16 now;
};

/* Returns false if the folio is no attachment's. */
static bool sample_folio(struct round *round, struct watch *watch, struct folio *folio)
{
	struct farmem_attachment *att;

	guard(rcu)();
	att = farmem_attachment_nearest(folio_memcg(folio));
	if (!att)
		return false;
	if (round->pfn != folio_pfn(folio))
		round->used = folio_test_clear_referenced(folio);
	round->pfn = folio_pfn(folio);
	att->cache_samples[farmem_age_bucket(
		update_watch(watch, folio, round->used, round->now))]++;
	return true;
}

void farmem_cache_ages_update(void)
{
	struct round round = { .now = farmem_now() };

	guard(mutex)(&watches_lock);
	if (time_in_range_open(jiffies, updated, updated + UPDATE_INTERVAL))
		return;
	updated = jiffies;
	clear_samples();
	for (unsigned int i = 0; i < nr_watches; i++) {
		struct folio *folio = get_cache_folio(watched_pfn(i));

		if (!folio || !sample_folio(&round, &watches[i], folio))
			watches[i].identity = 0;
		if (folio)
			folio_put(folio);
		if (i % SZ_1K == 0)
			cond_resched();
	}
}

/* The samples give the shares, and Linux the total. */
void farmem_cache_ages_read(struct farmem_attachment *att, u64 *pages)
{
	u64 cache = farmem_cache_pages(att->memcg), samples = 0;

	guard(mutex)(&watches_lock);
	for (int i = 0; i < FARMEM_AGE_BUCKETS; i++)
		samples += att->cache_samples[i];
	for (int i = 0; samples && i < FARMEM_AGE_BUCKETS; i++)
		pages[i] = cache * att->cache_samples[i] / samples;
}

int farmem_cache_ages_init(void)
{
	unsigned long end = 0;
	int nid;

	for_each_online_node(nid)
		end = max(end, node_end_pfn(nid));
	stride = max(DIV_ROUND_UP(end, MAX_WATCHES), MIN_STRIDE);
	nr_watches = end / stride;
	updated = jiffies - UPDATE_INTERVAL;
	watches = kvcalloc(nr_watches, sizeof(*watches), GFP_KERNEL);
	return watches ? 0 : -ENOMEM;
}

void farmem_cache_ages_exit(void)
{
	kvfree(watches);
}
