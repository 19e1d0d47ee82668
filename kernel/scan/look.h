/* SPDX-License-Identifier: GPL-2.0 */
/* A look is one visit to an extent, by the scanner or an evictor. */
#ifndef FARMEM_LOOK_H
#define FARMEM_LOOK_H

#include "core/coldness.h"
#include "core/space.h"
#include "hooks/mmu.h"
#include "hooks/shmem.h"

/* Each reads and clears the accessed bits of the pages that it judges. */
enum farmem_looker {
	FARMEM_SCANNER, /* all */
	FARMEM_HAND, /* near pages, so that those on a node age at the scanner's steady pace */
	FARMEM_NODE_HAND, /* none: it goes by their history */
	FARMEM_TRIM_HAND, /* none either; it is offered only the near pages that have long been idle */
};

/* How an extent that is one private huge page is mapped. */
enum farmem_huge {
	FARMEM_NOT_HUGE,
	FARMEM_HUGE_JOINED,
	FARMEM_HUGE_OPEN,
};

struct farmem_look {
	/* What the policy sees. */
	struct farmem_extent extent;
	struct farmem_bitmaps bitmaps;
	union {
		u64 victims[FARMEM_EXTENT_WORDS];
		DECLARE_BITMAP(victim_bits, FARMEM_EXTENT_PAGES);
	};
	union {
		u64 promotions[FARMEM_EXTENT_WORDS];
		DECLARE_BITMAP(promotion_bits, FARMEM_EXTENT_PAGES);
	};

	enum farmem_looker looker;
	int nid; /* of the node backend */
	/* Near, whether or not it can be evicted. */
	u64 local[FARMEM_EXTENT_WORDS];
	/* On the node, and merged by KSM, so that they cannot come near. */
	u64 merged[FARMEM_EXTENT_WORDS];
	unsigned long far_types; /* a bit for the swap type of each far page */
	unsigned int nr_shared; /* near or on the node */
	enum farmem_huge huge;

	/* The looker's, from one look to the next. */
	bool any_mapper; /* opens shared memory even in a process that does not keep it */
	unsigned int least_coldness; /* for FARMEM_TRIM_HAND */
	unsigned long left_young; /* a page of a guest's, for farmem_flush_elsewhere() */

	/* Valid while the look is open. */
	struct farmem_attachment *att;
	struct farmem_space *space;
	struct farmem_record *record;
	struct farmem_view view; /* once it has been read */
	pmd_t *pmd; /* may be NULL where there is shared memory */
};

#define farmem_for_each_bit(index, words) \
	for_each_set_bit(index, (const unsigned long *)(words), FARMEM_EXTENT_PAGES)

static inline u16 farmem_look_idle_ticks(const struct farmem_look *look, unsigned int index)
{
	return farmem_idle_ticks(&look->view.pages->history[index], look->extent.now);
}

static inline unsigned int farmem_look_coldness(const struct farmem_look *look, unsigned int index)
{
	return farmem_coldness(farmem_look_idle_ticks(look, index),
			       test_bit(index, look->record->quiet));
}

/* Only a private mapping that has been written has an anon_vma. */
static inline bool farmem_may_hold_anon(struct vm_area_struct *vma)
{
	return vma->anon_vma && !(vma->vm_flags & (VM_HUGETLB | VM_PFNMAP | VM_IO));
}

static inline bool farmem_may_be_far(struct vm_area_struct *vma)
{
	return farmem_may_hold_anon(vma) || farmem_vma_is_shared(vma);
}

/* For a present PTE. The zero page is special; only a file's mapping needs a look at the page. */
static inline bool farmem_maps_anon(struct vm_area_struct *vma, pte_t pte)
{
	if (pte_special(pte) || pte_devmap(pte))
		return false;
	return vma_is_anonymous(vma) || (pfn_valid(pte_pfn(pte)) && PageAnon(pte_page(pte)));
}

static inline bool farmem_maps_huge_anon(pmd_t pmd)
{
	return pmd_trans_huge(pmd) && pfn_valid(pmd_pfn(pmd)) && PageAnon(pmd_page(pmd));
}

static inline bool farmem_may_be_sampled(struct folio *folio)
{
	return !folio_is_zone_device(folio) && !folio_maybe_dma_pinned(folio) &&
	       !folio_contain_hwpoisoned_page(folio);
}

static inline bool farmem_look_is_on_node(const struct farmem_look *look, unsigned long pfn)
{
	return look->nid != NUMA_NO_NODE && pfn_to_nid(pfn) == look->nid;
}

static inline bool farmem_look_judges(const struct farmem_look *look, bool on_node)
{
	return look->looker == FARMEM_SCANNER || (look->looker == FARMEM_HAND && !on_node);
}

bool __farmem_look_young_elsewhere(struct farmem_look *look, struct mm_struct *mm,
				   unsigned long address, unsigned long size);

/* Reads and clears a present entry's accessed bit, and those of any guest that has the page. */
static inline bool farmem_look_young(struct farmem_look *look, struct mm_struct *mm, void *entry,
				     unsigned long address, unsigned long size)
{
	bool young = farmem_clear_young(entry);

	if (unlikely(mm_has_notifiers(mm)))
		young |= __farmem_look_young_elsewhere(look, mm, address, size);
	return young;
}

bool farmem_next_extent(struct farmem_attachment *att, struct mm_struct *mm, unsigned long *address,
			unsigned long end);

int farmem_look_open(struct farmem_attachment *att, struct farmem_look *look,
		     struct farmem_space *space, unsigned long *address, unsigned long end);
void farmem_look_forget(struct farmem_look *look);
void farmem_look_close(struct farmem_look *look);

/* These two take and drop the look lock as well. */
int farmem_look_open_patiently(struct farmem_attachment *att, struct farmem_look *look,
			       struct farmem_space *space, unsigned long *address,
			       unsigned long end);
void farmem_look_leave(struct farmem_attachment *att, struct farmem_look *look);

void farmem_look_read(struct farmem_attachment *att, struct farmem_look *look,
		      enum farmem_looker looker);

/* For one page of an open look. Each gives nothing for a page that is in another state. */
swp_entry_t farmem_look_far_entry(struct farmem_look *look, unsigned int index);
struct page *farmem_look_get_page(struct farmem_look *look, unsigned int index);

#endif
