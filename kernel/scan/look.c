// SPDX-License-Identifier: GPL-2.0
/* Finding extents, and turning their page tables into bitmaps and history. */
#include <linux/delay.h>
#include <linux/sched/mm.h>

#include "core/attachment.h"
#include "hooks/huge.h"
#include "hooks/swap.h"
#include "scan/shared.h"

#define PATIENT_TRIES 25
/* An unmap, or a write by the kernel, leaves no accessed bit; so many scans apart, all is read. */
#define THOROUGH_SCANS 8

struct search {
	struct farmem_attachment *att;
	unsigned long address;
	bool found;
};

/* Shared memory is found in its file, since its keeper may never have touched it. */
static int try_vma(unsigned long start, unsigned long end, struct mm_walk *walk)
{
	struct search *search = walk->private;
	struct vm_area_struct *vma = walk->vma;

	if (!farmem_vma_is_shared(vma))
		return !farmem_may_hold_anon(vma);
	if (search->att && farmem_shared_is_kept_elsewhere(search->att, vma))
		return 1;
	search->address = start;
	search->found = farmem_shared_next(vma, &search->address, end);
	return search->found ? -EEXIST : 1;
}

static int stop_at_pmd(pmd_t *pmd, unsigned long address, unsigned long end, struct mm_walk *walk)
{
	struct search *search = walk->private;

	search->address = address;
	search->found = true;
	return 1;
}

/*
 * Under the mmap lock. Moves @address on to the next extent that has pages. Given
 * @att, it passes over shared memory that another of its processes keeps.
 */
bool farmem_next_extent(struct farmem_attachment *att, struct mm_struct *mm, unsigned long *address,
			unsigned long end)
{
	static const struct mm_walk_ops ops = {
		.test_walk = try_vma,
		.pmd_entry = stop_at_pmd,
		.walk_lock = PGWALK_RDLOCK,
	};
	struct search search = { att };

	if (*address < end)
		kcall(walk_page_range)(mm, *address, end, &ops, &search);
	if (search.found)
		*address = search.address & PMD_MASK;
	return search.found;
}

static void unlock_mm(struct mm_struct *mm)
{
	mmap_read_unlock(mm);
	/* Tearing down a dead process is not for a thread that others wait on. */
	mmput_async(mm);
}

/*
 * Under the look lock: opens the first extent from @address on. Returns -ENOENT
 * at the end, and -EBUSY rather than wait for the mmap lock, whose holder may
 * be waiting for an evictor.
 */
int farmem_look_open(struct farmem_attachment *att, struct farmem_look *look,
		     struct farmem_space *space, unsigned long *address, unsigned long end)
{
	struct mm_struct *mm = space->mm;
	bool found;

	if (!mmget_not_zero(mm))
		return -ENOENT;
	if (!mmap_read_trylock(mm)) {
		mmput_async(mm);
		return -EBUSY;
	}
	/* The OOM reaper, or a fork that failed half way, has been at it. */
	found = !test_bit(MMF_UNSTABLE, &mm->flags) &&
		farmem_next_extent(look->any_mapper ? NULL : att, mm, address, end);
	look->record = found ? farmem_record_get(&space->records, *address) : NULL;
	if (!look->record) {
		unlock_mm(mm);
		return found ? -ENOMEM : -ENOENT;
	}
	look->att = att;
	look->space = space;
	look->view.pages = NULL;
	look->pmd = kcall(mm_find_pmd)(mm, *address);
	look->extent.address = *address;
	return 0;
}

/* Drops the record of an extent that has no pages. The look can then only be closed. */
void farmem_look_forget(struct farmem_look *look)
{
	farmem_record_remove(&look->space->records, look->extent.address);
	look->view.pages = NULL;
}

void farmem_look_close(struct farmem_look *look)
{
	unlock_mm(look->space->mm);
	if (look->view.pages)
		farmem_view_close(&look->view, &look->space->records, look->record);
}

int farmem_look_open_patiently(struct farmem_attachment *att, struct farmem_look *look,
			       struct farmem_space *space, unsigned long *address,
			       unsigned long end)
{
	for (int tries = 0;; tries++) {
		int err;

		mutex_lock(&att->look_lock);
		err = farmem_look_open(att, look, space, address, end);
		if (!err)
			return 0;
		mutex_unlock(&att->look_lock);
		if (err != -EBUSY || tries == PATIENT_TRIES)
			return err;
		schedule_timeout_idle(1);
	}
}

void farmem_look_leave(struct farmem_attachment *att, struct farmem_look *look)
{
	farmem_look_close(look);
	mutex_unlock(&att->look_lock);
	cond_resched();
}

/* A scan leaves one of a guest's pages accessed, to have its TLBs flushed at the end. */
bool __farmem_look_young_elsewhere(struct farmem_look *look, struct mm_struct *mm,
				   unsigned long address, unsigned long size)
{
	if (look->looker != FARMEM_SCANNER || look->left_young || mm != look->space->mm ||
	    !farmem_young_elsewhere(mm, address))
		return farmem_clear_young_elsewhere(mm, address, size);
	look->left_young = address;
	return true;
}

static void read_ptes(struct farmem_look *look, struct vm_area_struct *vma, unsigned long address,
		      unsigned long end)
{
	struct farmem_bitmaps *bits = &look->bitmaps;
	spinlock_t *ptl;
	pte_t *first = farmem_pte_lock(vma->vm_mm, look->pmd, address, &ptl);

	if (!first)
		return;
	if (end - address == PMD_SIZE && vma_is_anonymous(vma) && farmem_huge_in_ptes(first))
		look->huge = FARMEM_HUGE_OPEN;
	for (pte_t *ptep = first; address < end; ptep++, address += PAGE_SIZE) {
		unsigned int word = farmem_page_index(address) / 64;
		u64 bit = BIT_ULL(farmem_page_index(address) % 64);
		pte_t pte = ptep_get(ptep);
		bool on_node;

		if (!pte_present(pte)) {
			if (farmem_pte_is_far(pte)) {
				bits->far[word] |= bit;
				look->far_types |= BIT(swp_type(pte_to_swp_entry(pte)));
			}
			continue;
		}
		if (!farmem_maps_anon(vma, pte))
			continue;
		on_node = farmem_look_is_on_node(look, pte_pfn(pte));
		(on_node ? bits->node : look->local)[word] |= bit;
		if (!farmem_look_judges(look, on_node))
			continue;
		if (on_node && (vma->vm_flags & VM_MERGEABLE) &&
		    folio_test_ksm(page_folio(pte_page(pte))))
			look->merged[word] |= bit;
		if (pte_dirty(pte))
			bits->dirty[word] |= bit;
		if (farmem_look_young(look, vma->vm_mm, ptep, address, PAGE_SIZE))
			bits->accessed[word] |= bit;
	}
	pte_unmap_unlock(first, ptl);
}

static bool read_huge_pmd(struct farmem_look *look, struct vm_area_struct *vma)
{
	spinlock_t *ptl = farmem_huge_pmd_lock(look->pmd, vma);
	struct farmem_bitmaps *bits = &look->bitmaps;
	pmd_t pmd;

	if (!ptl)
		return false;
	pmd = pmdp_get(look->pmd);
	if (farmem_maps_huge_anon(pmd)) {
		bool on_node = farmem_look_is_on_node(look, pmd_pfn(pmd));
		bool young = farmem_look_judges(look, on_node) &&
			     farmem_look_young(look, vma->vm_mm, look->pmd, look->extent.address,
					       PMD_SIZE);

		look->huge = FARMEM_HUGE_JOINED;
		look->extent.huge = true;
		memset(on_node ? bits->node : look->local, 0xff, sizeof(look->local));
		memset(bits->dirty, pmd_dirty(pmd) ? 0xff : 0, sizeof(bits->dirty));
		memset(bits->accessed, young ? 0xff : 0, sizeof(bits->accessed));
	}
	spin_unlock(ptl);
	return true;
}

static void read_page_tables(struct farmem_look *look)
{
	unsigned long base = look->extent.address;
	VMA_ITERATOR(vmas, look->space->mm, base);
	struct vm_area_struct *vma;

	for_each_vma_range(vmas, vma, base + PMD_SIZE) {
		unsigned long start = max(base, vma->vm_start);
		unsigned long end = min(base + PMD_SIZE, vma->vm_end);

		if (farmem_vma_is_shared(vma))
			farmem_shared_read(look, vma, start, end);
		if (!farmem_may_hold_anon(vma))
			continue;
		if (!read_huge_pmd(look, vma))
			read_ptes(look, vma, start, end);
		if (vma->vm_flags & VM_LOCKED)
			bitmap_set(look->record->stuck, farmem_page_index(start),
				   (end - start) >> PAGE_SHIFT);
	}
	look->record->shared = look->nr_shared;
}

/* The CPU marks a page table as accessed on its way to any page in it. Reads and clears that. */
static bool table_was_used(struct farmem_look *look)
{
	spinlock_t *ptl = pmd_lock(look->space->mm, look->pmd);
	pmd_t pmd = pmdp_get(look->pmd);
	bool used = !pmd_present(pmd) || pmd_trans_huge(pmd) || farmem_clear_young(look->pmd);

	spin_unlock(ptl);
	return used || mm_has_notifiers(look->space->mm);
}

/* A scan need not read the PTEs of an extent that is far and was not touched. */
static bool recall_untouched(struct farmem_look *look)
{
	struct farmem_record *record = look->record;
	unsigned long turn = look->att->scanner.count + (look->extent.address >> PMD_SHIFT);

	if (look->looker != FARMEM_SCANNER || bitmap_empty(record->node, FARMEM_EXTENT_PAGES) ||
	    !bitmap_empty(record->local, FARMEM_EXTENT_PAGES) || record->shared || !look->pmd)
		return false;
	if (table_was_used(look) || !record->settled || turn % THOROUGH_SCANS == 0)
		return false;
	for (int word = 0; word < FARMEM_EXTENT_WORDS; word++) {
		look->bitmaps.node[word] = record->node[word];
		look->bitmaps.far[word] = READ_ONCE(record->known[word]) & ~record->node[word];
	}
	farmem_count(look->att, skipped_extents, 1);
	return true;
}

#define for_each_page_in(page, mask, word) \
	for (u64 left = (mask); left && (page = (word) * 64 + __ffs(left), true); left &= left - 1)

static void update_histories(struct farmem_look *look, struct farmem_tracker *tracker, int word)
{
	struct farmem_page_data *pages = look->view.pages;
	const struct farmem_bitmaps *bits = &look->bitmaps;
	struct farmem_record *record = look->record;
	u64 used = look->local[word] | bits->node[word] | bits->far[word];
	u64 judged = look->local[word] | (farmem_look_judges(look, true) ? bits->node[word] : 0);
	u16 now = look->extent.now, longest = 0;
	unsigned int i;

	for_each_page_in(i, used & ~READ_ONCE(record->known[word]), word) {
		pages->history[i] = (struct farmem_history){ .last_used = now };
		pages->state[i] = 0;
	}
	WRITE_ONCE(record->known[word], used);

	/* A page that has just arrived was counted at its fault, or is new. */
	for_each_page_in(i, bits->accessed[word] & ~bits->arrived[word], word) {
		u16 idle = farmem_look_idle_ticks(look, i);

		farmem_count_reuse(look->att, tracker, idle, test_bit(i, record->quiet));
		longest = max(longest, idle);
	}
	farmem_cast_doubt(&record->doubts[word], farmem_ticks(), longest);
	for_each_page_in(i, judged & ~bits->accessed[word], word)
		pages->history[i].looks <<= 1;
	for_each_page_in(i, bits->accessed[word], word) {
		pages->history[i].looks = pages->history[i].looks << 1 | 1;
		pages->history[i].last_used = now;
	}
}

static void find_quiet(struct farmem_look *look, int word)
{
	struct farmem_record *record = look->record;
	u32 doubt = READ_ONCE(record->doubts[word]), now = farmem_ticks();
	u64 quiet = record->quiet[word] & ~look->local[word];
	unsigned int i;

	for_each_page_in(i, look->local[word] & ~look->bitmaps.accessed[word], word)
		if (farmem_is_quiet(doubt, now, farmem_look_idle_ticks(look, i)))
			quiet |= BIT_ULL(i % 64);
	WRITE_ONCE(record->quiet[word], quiet);
}

static void update_word(struct farmem_look *look, struct farmem_tracker *tracker, int word)
{
	struct farmem_record *record = look->record;
	struct farmem_bitmaps *bits = &look->bitmaps;
	u64 prefetched = READ_ONCE(record->prefetched[word]) & look->local[word];
	u64 hits = prefetched & bits->accessed[word];

	if (hits) {
		set_mask_bits(&record->prefetched[word], hits, 0);
		farmem_count(look->att, prefetch_hits, hweight64(hits));
	}
	bits->prefetched[word] = prefetched & ~hits;
	bits->arrived[word] = look->local[word] & ~record->local[word];
	bits->present[word] = look->local[word] & ~record->stuck[word];
	record->local[word] = look->local[word];
	record->node[word] = bits->node[word];
	update_histories(look, tracker, word);
	if (tracker)
		find_quiet(look, word);

	look->extent.nr_present += hweight64(bits->present[word]);
	look->extent.nr_accessed += hweight64(bits->accessed[word]);
	look->extent.nr_far += hweight64(bits->far[word]);
	look->extent.nr_node += hweight64(bits->node[word]);
}

/* To the node's hand, the pages on the node are the possible victims. */
static void offer_node_word(struct farmem_look *look, int word)
{
	look->bitmaps.present[word] = look->bitmaps.node[word] & ~look->record->stuck[word];
	look->extent.nr_present += hweight64(look->bitmaps.present[word]);
}

/* A page that has arrived since the last look has no history to go by. */
static void offer_idle_word(struct farmem_look *look, int word)
{
	struct farmem_record *record = look->record;
	unsigned int i;

	for_each_page_in(i, look->local[word] & record->local[word] & ~record->stuck[word], word)
		if (farmem_look_coldness(look, i) >= look->least_coldness)
			look->bitmaps.present[word] |= BIT_ULL(i % 64);
	look->extent.nr_present += hweight64(look->bitmaps.present[word]);
}

static void update_words(struct farmem_look *look)
{
	struct farmem_tracker *tracker;

	guard(rcu)();
	tracker = farmem_tracker_of_mm(look->att, look->space->mm);
	for (int word = 0; word < FARMEM_EXTENT_WORDS; word++) {
		if (look->looker == FARMEM_NODE_HAND)
			offer_node_word(look, word);
		else if (look->looker == FARMEM_TRIM_HAND)
			offer_idle_word(look, word);
		else
			update_word(look, tracker, word);
	}
}

/* Fills in what the policy sees, with no victims yet, and brings the history up to date. */
void farmem_look_read(struct farmem_attachment *att, struct farmem_look *look,
		      enum farmem_looker looker)
{
	struct farmem_record *record = look->record;

	lockdep_assert_held(&att->look_lock);
	look->looker = looker;
	look->nr_shared = 0;
	look->far_types = 0;
	look->huge = FARMEM_NOT_HUGE;
	look->nid = farmem_tier_nid(&att->tier);
	look->extent = (struct farmem_extent){
		.address = look->extent.address,
		.pid = look->space->pid,
		.now = farmem_now(),
	};
	memset(&look->bitmaps, 0, sizeof(look->bitmaps));
	memset(look->local, 0, sizeof(look->local));
	memset(look->merged, 0, sizeof(look->merged));
	memset(look->victims, 0, sizeof(look->victims));
	memset(look->promotions, 0, sizeof(look->promotions));
	farmem_view_open(&look->view, record, att->look_pages);
	if (record->epoch != att->look_epoch) {
		record->epoch = att->look_epoch;
		bitmap_zero(record->stuck, FARMEM_EXTENT_PAGES);
	}
	if (!recall_untouched(look))
		read_page_tables(look);
	farmem_evenness_note(look);
	update_words(look);
	record->settled |= looker == FARMEM_SCANNER;
	record->accessed = max(record->accessed, look->extent.nr_accessed);
}

static struct vm_area_struct *vma_at(struct farmem_look *look, unsigned long address)
{
	struct vm_area_struct *vma = vma_lookup(look->space->mm, address);

	return vma && farmem_may_be_far(vma) ? vma : NULL;
}

/* A hint, since no lock keeps the page far. */
swp_entry_t farmem_look_far_entry(struct farmem_look *look, unsigned int index)
{
	unsigned long address = look->extent.address + index * PAGE_SIZE;
	struct vm_area_struct *vma = vma_at(look, address);
	unsigned int order;
	pte_t *ptep, pte;

	if (vma && farmem_vma_is_shared(vma))
		return farmem_shmem_far_entry(vma, address, &order);
	ptep = vma ? farmem_pte_map(look->pmd, address) : NULL;
	if (!ptep)
		return (swp_entry_t){};
	pte = ptep_get_lockless(ptep);
	pte_unmap(ptep);
	return farmem_pte_is_far(pte) ? pte_to_swp_entry(pte) : (swp_entry_t){};
}

/* Returns a reference to a local page that the process maps. */
struct page *farmem_look_get_page(struct farmem_look *look, unsigned int index)
{
	unsigned long address = look->extent.address + index * PAGE_SIZE;
	struct vm_area_struct *vma = vma_at(look, address);

	return vma ? farmem_peek_page(vma, address) : NULL;
}
