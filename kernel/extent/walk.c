// SPDX-License-Identifier: GPL-2.0
/* Finding extents, and turning their page tables into bitmaps and history. */
#include <linux/mempool.h>

#include "extent/recording.h"
#include "extent/walk.h"
#include "mm/compat/preempt.h"
#include "mm/process.h"
#include "service/services.h"

#define PATIENT_TRIES 25
#define RESERVED_BUFFERS 4
/*
 * munmap() and the kernel's writes do not set a table's accessed bit, so every 8th scan reads the
 * PTEs regardless.
 */
#define THOROUGH_SCANS 8

static_assert(FARMEM_EXTENT_WORDS == FARMEM_TABLE_WORDS);

static mempool_t reserve;

int farmem_walks_init(void)
{
	return mempool_init_kmalloc_pool(&reserve, RESERVED_BUFFERS,
					 sizeof(struct farmem_walk_buffers));
}

void farmem_walks_exit(void)
{
	mempool_exit(&reserve);
}

size_t farmem_walks_reserved_bytes(void)
{
	return RESERVED_BUFFERS * kmalloc_size_roundup(sizeof(struct farmem_walk_buffers));
}

void farmem_walker_init(struct farmem_attachment *att)
{
	xa_init(&att->walker->spaces);
	for (int i = 0; i < FARMEM_WALK_LOCKS; i++)
		mutex_init(&att->walker->locks[i]);
}

void farmem_walker_destroy(struct farmem_attachment *att)
{
	struct farmem_space *space;
	unsigned long pid;

	xa_for_each(&att->walker->spaces, pid, space)
		farmem_space_put(space);
	xa_destroy(&att->walker->spaces);
}

void farmem_walker_begin_scan(struct farmem_attachment *att)
{
	farmem_walker_new_epoch(att->walker);
	WRITE_ONCE(att->walker->scans, att->walker->scans + 1);
}

/* Forked processes have their extents at the same addresses, so the process counts too. */
static struct mutex *walk_lock(struct farmem_attachment *att, const struct farmem_space *space,
			       unsigned long address)
{
	return &att->walker->locks[(space->pid + (address >> PMD_SHIFT)) % FARMEM_WALK_LOCKS];
}

void farmem_walker_forget(struct farmem_attachment *att, struct farmem_space *space,
			  unsigned long start, unsigned long end)
{
	struct farmem_record *record;
	unsigned long index;

	if (start >= end)
		return;
	xa_for_each_range(&space->records.extents, index, record, start >> PMD_SHIFT,
			  (end - 1) >> PMD_SHIFT) {
		scoped_guard(mutex, walk_lock(att, space, index << PMD_SHIFT))
			farmem_record_remove(&space->records, index << PMD_SHIFT);
		if (farmem_is_recording())
			farmem_recording_forget(space, index << PMD_SHIFT);
		cond_resched();
	}
}

bool farmem_next_extent(struct farmem_attachment *att, struct farmem_page_table *table,
			struct mm_struct *mm, unsigned long address, unsigned long end)
{
	const struct farmem_members members = { farmem_space_find_member, att };

	mmap_assert_locked(mm);
	return farmem_table_find(table, mm, address, end, att ? &members : NULL);
}

static void unlock_mm(struct farmem_space *space)
{
	struct mm_struct *mm = space->mm;

	mmap_read_unlock(mm);
	atomic_dec(&space->walks);
	/* Others wait for this thread, so it must not be the one to tear down a dead process. */
	mmput_async(mm);
}

int farmem_walk_find(struct farmem_attachment *att, struct farmem_walk *walk,
		     struct farmem_space *space, unsigned long *address, unsigned long end)
{
	struct mm_struct *mm = space->mm;

	if (!mmget_not_zero(mm))
		return -ENOENT;
	if (!mmap_read_trylock(mm)) {
		mmput_async(mm);
		return -EBUSY;
	}
	atomic_inc(&space->walks);
	if (farmem_mm_is_unstable(mm) ||
	    !farmem_next_extent(walk->any_mapper ? NULL : att, &walk->table, mm, *address, end)) {
		unlock_mm(space);
		return -ENOENT;
	}
	*address = walk->table.address;
	walk->att = att;
	walk->space = space;
	walk->extent.address = *address;
	return 0;
}

void farmem_walk_abandon(struct farmem_walk *walk)
{
	unlock_mm(walk->space);
}

int farmem_walk_begin(struct farmem_walk *walk)
{
	walk->lock = walk_lock(walk->att, walk->space, walk->extent.address);
	walk->buffers = NULL;
	walk->view.pages = NULL;
	mutex_lock(walk->lock);
	walk->record = farmem_record_get(&walk->space->records, walk->extent.address);
	if (walk->record)
		return 0;
	farmem_walk_end_and_unlock(walk->att, walk);
	return -ENOMEM;
}

void farmem_walk_forget(struct farmem_walk *walk)
{
	lockdep_assert_held(walk->lock);
	farmem_record_remove(&walk->space->records, walk->extent.address);
	walk->view.pages = NULL;
}

int farmem_walk_lock_and_begin(struct farmem_attachment *att, struct farmem_walk *walk,
			       struct farmem_space *space, unsigned long *address,
			       unsigned long end)
{
	for (int tries = 0;; tries++) {
		int err = farmem_walk_find(att, walk, space, address, end);

		if (err != -EBUSY || tries == PATIENT_TRIES)
			return err ?: farmem_walk_begin(walk);
		schedule_timeout_idle(1);
	}
}

void farmem_walk_end_and_unlock(struct farmem_attachment *att, struct farmem_walk *walk)
{
	unlock_mm(walk->space);
	if (walk->view.pages)
		farmem_view_close(&walk->view, &walk->space->records, walk->record);
	mutex_unlock(walk->lock);
	mempool_free(walk->buffers, &reserve);
	farmem_cond_resched();
}

static void read_table(struct farmem_walk *walk)
{
	struct farmem_bitmaps *bits = &walk->bitmaps;
	struct farmem_reading reading = {
		.table = &walk->table,
		.members = { farmem_space_find_member, walk->att },
		.nid = farmem_node_of(walk->att),
		.judge_near = walk->kind == FARMEM_WALK_SCAN || walk->kind == FARMEM_WALK_EVICT,
		.judge_node = walk->kind == FARMEM_WALK_SCAN,
		.left_young = walk->kind == FARMEM_WALK_SCAN ? &walk->left_young : NULL,
	};

	farmem_table_read(&reading);
	for (int word = 0; word < FARMEM_EXTENT_WORDS; word++) {
		walk->local[word] = reading.near[word];
		walk->merged[word] = reading.merged[word];
		bits->node[word] = reading.node[word];
		bits->far[word] = reading.far[word];
		bits->accessed[word] = reading.accessed[word];
		bits->dirty[word] = reading.dirty[word];
		walk->record->stuck[word] |= reading.locked[word];
	}
	walk->far_types = reading.far_types;
	walk->nr_shared = reading.nr_shared;
	walk->thp = reading.thp;
	walk->extent.huge = reading.one_accessed_bit;
	walk->record->shared = reading.nr_shared;
}

/* A scan need not read the PTEs of an extent that is far and was not touched. */
static bool skip_untouched(struct farmem_walk *walk)
{
	struct farmem_record *record = walk->record;
	unsigned long turn =
		READ_ONCE(walk->att->walker->scans) + (walk->extent.address >> PMD_SHIFT);

	if (walk->kind != FARMEM_WALK_SCAN || bitmap_empty(record->node, FARMEM_EXTENT_PAGES) ||
	    !bitmap_empty(record->local, FARMEM_EXTENT_PAGES) || record->shared)
		return false;
	if (farmem_table_clear_young(&walk->table) || !record->settled ||
	    turn % THOROUGH_SCANS == 0)
		return false;
	for (int word = 0; word < FARMEM_EXTENT_WORDS; word++) {
		walk->bitmaps.node[word] = record->node[word];
		walk->bitmaps.far[word] = READ_ONCE(record->known[word]) & ~record->node[word];
	}
	farmem_count(walk->att, skipped_extents, 1);
	return true;
}

static void update_histories(struct farmem_walk *walk, struct farmem_tracker *tracker, int word)
{
	struct farmem_history *histories = walk->view.pages->history + word * 64;
	const struct farmem_bitmaps *bits = &walk->bitmaps;
	struct farmem_record *record = walk->record;
	u64 used = walk->local[word] | bits->node[word] | bits->far[word];
	u64 judged = walk->local[word] | (walk->kind == FARMEM_WALK_SCAN ? bits->node[word] : 0);
	u16 now = walk->extent.now, longest = 0;
	unsigned int i;

	farmem_history_begin(walk->view.pages, word, used & ~READ_ONCE(record->known[word]), now);
	WRITE_ONCE(record->known[word], used);

	/* A page that has just arrived was counted at its fault, or is new. */
	farmem_for_each_in_word(i, bits->accessed[word] & ~bits->arrived[word]) {
		u16 idle = farmem_idle_ticks(&histories[i], now);

		farmem_count_reuse(walk->att, tracker, idle, record->quiet[word] & BIT_ULL(i));
		longest = max(longest, idle);
	}
	farmem_cast_doubt(&record->doubts[word], farmem_ticks(), longest);
	farmem_history_age(walk->view.pages, word, judged, bits->accessed[word], now);
}

static void find_quiet(struct farmem_walk *walk, int word)
{
	struct farmem_record *record = walk->record;
	u32 doubt = READ_ONCE(record->doubts[word]), now = farmem_ticks();
	u64 quiet = record->quiet[word] & ~walk->local[word];
	unsigned int i;

	farmem_for_each_in_word(i, walk->local[word] & ~walk->bitmaps.accessed[word])
		if (farmem_is_quiet(doubt, now, farmem_walk_idle_ticks(walk, word * 64 + i)))
			quiet |= BIT_ULL(i);
	WRITE_ONCE(record->quiet[word], quiet);
}

static void update_word(struct farmem_walk *walk, struct farmem_tracker *tracker, int word)
{
	struct farmem_record *record = walk->record;
	struct farmem_bitmaps *bits = &walk->bitmaps;
	u64 prefetched = READ_ONCE(record->prefetched[word]) & walk->local[word];
	u64 hits = prefetched & bits->accessed[word];

	if (hits) {
		set_mask_bits(&record->prefetched[word], hits, 0);
		farmem_count(walk->att, prefetch_hits, hweight64(hits));
	}
	bits->prefetched[word] = prefetched & ~hits;
	bits->arrived[word] = walk->local[word] & ~record->local[word];
	bits->present[word] = walk->local[word] & ~record->stuck[word];
	record->local[word] = walk->local[word];
	record->node[word] = bits->node[word];
	update_histories(walk, tracker, word);
	if (tracker)
		find_quiet(walk, word);

	walk->extent.nr_accessed += hweight64(bits->accessed[word]);
	walk->extent.nr_far += hweight64(bits->far[word]);
	walk->extent.nr_node += hweight64(bits->node[word]);
}

/* For FARMEM_WALK_SPILL, the possible victims are the pages on the node. */
static void offer_node_word(struct farmem_walk *walk, int word)
{
	walk->bitmaps.present[word] = walk->bitmaps.node[word] & ~walk->record->stuck[word];
}

/* A page that has arrived since the last walk has no history to go by. */
static void offer_idle_word(struct farmem_walk *walk, int word)
{
	struct farmem_record *record = walk->record;
	unsigned int i;

	farmem_for_each_in_word(i, walk->local[word] & record->local[word] & ~record->stuck[word])
		if (farmem_walk_coldness(walk, word * 64 + i) >= walk->least_coldness)
			walk->bitmaps.present[word] |= BIT_ULL(i);
}

static void update_words(struct farmem_walk *walk)
{
	struct farmem_tracker *tracker;

	guard(rcu)();
	tracker = farmem_tracker_of_mm(walk->att, walk->space->mm);
	for (int word = 0; word < FARMEM_EXTENT_WORDS; word++) {
		if (walk->kind == FARMEM_WALK_SPILL)
			offer_node_word(walk, word);
		else if (walk->kind == FARMEM_WALK_TRIM)
			offer_idle_word(walk, word);
		else
			update_word(walk, tracker, word);
		walk->extent.nr_present += hweight64(walk->bitmaps.present[word]);
	}
}

void farmem_walk_read(struct farmem_attachment *att, struct farmem_walk *walk,
		      enum farmem_walk_kind kind)
{
	struct farmem_record *record = walk->record;
	unsigned long address = walk->extent.address;
	u32 epoch = atomic_read(&att->walker->epoch);

	mmap_assert_locked(walk->space->mm);
	lockdep_assert_held(walk->lock);
	if (!record->pages || farmem_has_hints(walk->space->mm))
		walk->buffers = mempool_alloc(&reserve, GFP_NOIO);
	memset(walk, 0, offsetof(struct farmem_walk, any_mapper));
	walk->kind = kind;
	walk->extent.address = address;
	walk->extent.pid = walk->space->pid;
	walk->extent.now = farmem_now();
	farmem_view_open(&walk->view, record, walk->buffers ? &walk->buffers->pages : NULL);
	if (record->epoch != epoch) {
		record->epoch = epoch;
		bitmap_zero(record->stuck, FARMEM_EXTENT_PAGES);
	}
	if (!skip_untouched(walk))
		read_table(walk);
	farmem_utilisation_note(walk);
	update_words(walk);
	record->settled |= kind == FARMEM_WALK_SCAN;
	record->accessed = max(record->accessed, walk->extent.nr_accessed);
	if (farmem_is_recording() && farmem_is_recorded(att) &&
	    (kind == FARMEM_WALK_SCAN || kind == FARMEM_WALK_EVICT))
		farmem_recording_look(walk);
}

bool farmem_walk_find_far(struct farmem_walk *walk, unsigned int index,
			  struct farmem_far_page *page)
{
	struct vm_area_struct *vma;

	mmap_assert_locked(walk->space->mm);
	page->address = walk->extent.address + index * PAGE_SIZE;
	vma = vma_lookup(walk->space->mm, page->address);
	return vma && farmem_vma_may_be_far(vma) && farmem_far_pages_find(vma, page, 1);
}
