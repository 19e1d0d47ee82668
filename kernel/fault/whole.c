// SPDX-License-Identifier: GPL-2.0
/*
 * A huge page that went whole has a cluster of slots to itself. One request reads
 * them into a huge frame in the swap cache, and Linux maps that. Whenever this
 * cannot be done, or the read fails, the parts come back one by one.
 */
#include "backends/backend.h"
#include "core/attachment.h"
#include "fault/read.h"
#include "fault/whole.h"
#include "hooks/huge.h"
#include "hooks/shmem.h"
#include "hooks/swap.h"
#include "scan/shared.h"

#define GFP_WHOLE (GFP_KERNEL | __GFP_NORETRY | __GFP_NOWARN)

struct whole_read {
	struct farmem_bulk_read bulk;
	struct farmem_io_page pages[FARMEM_HUGE_PAGES];
};

static bool is_far(const struct farmem_whole *whole)
{
	unsigned int order = 0;
	swp_entry_t entry;

	if (!whole->shared)
		return farmem_huge_is_far(whole->vma, whole->address & PMD_MASK, whole->first);
	entry = farmem_shmem_far_entry(whole->vma, whole->address, &order);
	return order == HPAGE_PMD_ORDER &&
	       round_down(entry.val, FARMEM_HUGE_PAGES) == whole->first.val;
}

/* Under RCU. */
static struct farmem_record *private_record(struct farmem_attachment *att,
					    struct vm_area_struct *vma, unsigned long address)
{
	struct farmem_space *space = farmem_space_of(att, vma->vm_mm);

	return space ? farmem_record_find(&space->records, address) : NULL;
}

/* Fills in @whole->first. Quick to say no, since it runs at every fault. */
bool farmem_whole_find(struct farmem_attachment *att, struct farmem_whole *whole, swp_entry_t entry)
{
	struct vm_area_struct *vma = whole->vma;
	pgoff_t page = whole->shared ? linear_page_index(vma, whole->address) :
				       whole->address >> PAGE_SHIFT;
	struct farmem_record *record;
	unsigned int index;

	if (likely((swp_offset(entry) ^ page) % FARMEM_HUGE_PAGES))
		return false;
	if (!whole->shared && !farmem_vma_suits_huge(vma, whole->address & PMD_MASK))
		return false;
	whole->first.val = round_down(entry.val, FARMEM_HUGE_PAGES);
	guard(rcu)();
	record = whole->shared ? farmem_shared_record(att, vma, whole->address, &index) :
				 private_record(att, vma, whole->address);
	return farmem_goes_whole(att, record) && is_far(whole);
}

static bool is_in_zswap(const struct farmem_whole *whole)
{
	return farmem_cache_zswap_has(whole->first, FARMEM_HUGE_PAGES);
}

static bool claim(struct folio *folio, const struct farmem_whole *whole, gfp_t gfp)
{
	if (!farmem_cache_claim(folio, whole->vma->vm_mm, whole->first, gfp))
		return false;
	/* Until now the slots could have become somebody else's, or gone to zswap one by one. */
	if (is_far(whole) && !is_in_zswap(whole))
		return true;
	farmem_cache_unclaim(folio, whole->first);
	return false;
}

/* Returns the frame locked in the swap cache. */
static struct folio *add_frame(const struct farmem_whole *whole, gfp_t gfp)
{
	struct vm_area_struct *vma = whole->vma;
	struct folio *folio = vma_alloc_folio(kcall(vma_thp_gfp_mask)(vma), HPAGE_PMD_ORDER, vma,
					      whole->address, true);

	if (!folio)
		return NULL;
	if (!claim(folio, whole, gfp) || !farmem_cache_insert(folio, whole->first, gfp)) {
		folio_put(folio);
		return NULL;
	}
	if (!whole->shared)
		farmem_huge_make_anon(folio, vma, whole->address & PMD_MASK);
	return folio;
}

/* After a failure the parts are tried, since most may be readable. */
static bool is_sound(struct swap_info_struct *si)
{
	return si && farmem_backend_of(si) && !farmem_backend_fails_reads(farmem_backend_of(si));
}

static void read_frame(struct farmem_attachment *att, struct swap_info_struct *si,
		       struct whole_read *read, struct folio *folio,
		       enum farmem_whole_reason reason)
{
	struct farmem_io *io = &read->bulk.io;

	for (unsigned int i = 0; i < FARMEM_HUGE_PAGES; i++)
		if (!farmem_cache_fill_zeros(si, folio_page(folio, i)))
			read->pages[io->nr++] =
				(struct farmem_io_page){ folio_page(folio, i),
							 swp_offset(folio->swap) + i };
	if (!io->nr)
		return folio_end_read(folio, true);
	farmem_bulk_submit(att, &read->bulk,
			   reason == FARMEM_WHOLE_PREFETCH ? FARMEM_IO_PREFETCH : FARMEM_IO_READ);
	/* A fault waits as Linux does, on the page's lock. */
	if (reason != FARMEM_WHOLE_FAULT)
		farmem_bulk_wait(att, &read->bulk);
}

/* Returns whether the read was begun. If it fails, the frame leaves the swap cache again. */
bool farmem_whole_read(struct farmem_attachment *att, const struct farmem_whole *whole,
		       enum farmem_whole_reason reason)
{
	struct swap_info_struct *si = farmem_swap_get(whole->first);
	struct whole_read *read =
		is_sound(si) && !is_in_zswap(whole) ? kmalloc(sizeof(*read), GFP_WHOLE) : NULL;
	gfp_t gfp = reason == FARMEM_WHOLE_PREFETCH ? FARMEM_GFP_PREFETCH : GFP_WHOLE;
	struct folio *folio = NULL;
	struct farmem_stall stall;

	if (read) {
		farmem_bulk_init(&read->bulk, read->pages);
		if (farmem_bulk_begin(&read->bulk, farmem_backend_of(si)))
			folio = add_frame(whole, gfp);
	}
	if (folio) {
		farmem_stall_begin(att, &stall, folio);
		read_frame(att, si, read, folio, reason);
		farmem_stall_end(&stall);
		farmem_count(att, restored_huge_pages, 1);
		folio_put(folio);
	}
	if (read)
		farmem_bulk_put(&read->bulk);
	if (si)
		put_swap_device(si);
	return folio;
}

/* Linux has mapped a private huge page by PTEs, all as accessed. That would hide its use. */
void farmem_whole_arrived(struct farmem_attachment *att, struct vm_area_struct *vma,
			  unsigned long address, bool prefetched)
{
	pmd_t *pmd = kcall(mm_find_pmd)(vma->vm_mm, address);
	struct farmem_record *record;
	spinlock_t *ptl;
	pte_t *ptes = farmem_pte_lock(vma->vm_mm, pmd, address & PMD_MASK, &ptl);

	if (!ptes)
		return;
	/* Holding a PTE's lock is an RCU section too. */
	record = private_record(att, vma, address);
	if (record && farmem_huge_in_ptes(ptes)) {
		for (unsigned int i = 0; i < FARMEM_HUGE_PAGES; i++) {
			if (i != farmem_page_index(address) || prefetched)
				farmem_clear_young(ptes + i);
			farmem_note_arrival(att, record, i, farmem_now());
		}
		if (prefetched)
			bitmap_fill(record->prefetched, FARMEM_EXTENT_PAGES);
		farmem_evenness_restored(att, record);
	}
	pte_unmap_unlock(ptes, ptl);
}

/* Returns whether the page is to be joined at once; if not, the scanner sees to it. */
static bool note_arrival(struct vm_fault *vmf)
{
	struct farmem_attachment *att __free(farmem_attachment) =
		farmem_attachment_get_mm(vmf->vma->vm_mm);

	if (!att)
		return true;
	farmem_whole_arrived(att, vmf->vma, vmf->address, false);
	return READ_ONCE(att->granularity) == FARMEM_GRANULARITY_2M;
}

static vm_fault_t map_huge(struct vm_fault *vmf)
{
	struct mm_struct *mm = vmf->vma->vm_mm;
	/* MADV_COLLAPSE, which gives no real address, would take a retry for a failure. */
	bool may_retry = (vmf->flags & FAULT_FLAG_ALLOW_RETRY) && vmf->real_address;
	vm_fault_t ret;

	/* KVM would map the parts one by one. Told to wait, it asks again and lets us join them. */
	if (may_retry && (vmf->flags & FAULT_FLAG_RETRY_NOWAIT))
		return VM_FAULT_RETRY;
	ret = farmem_cache_map(vmf);
	if ((ret & (VM_FAULT_ERROR | VM_FAULT_RETRY | VM_FAULT_COMPLETED)) || !note_arrival(vmf) ||
	    !may_retry)
		return ret;
	release_fault_lock(vmf);
	farmem_huge_join(mm, vmf->address & PMD_MASK);
	return ret | VM_FAULT_RETRY;
}

/* farmem_cache_map() for a private page that may be part of a huge one in the swap cache. */
vm_fault_t farmem_whole_map(struct vm_fault *vmf, swp_entry_t entry)
{
	bool in_line = swp_offset(entry) % FARMEM_HUGE_PAGES == farmem_page_index(vmf->address);
	struct folio *folio = in_line ? farmem_cache_lookup(entry) : NULL;
	bool huge = folio && farmem_is_huge(folio);
	/* Mapped during its write, it would be copied part by part when the program wrote. */
	vm_fault_t ret = huge ? farmem_cache_await_write(folio, vmf) : 0;

	if (folio)
		folio_put(folio);
	return ret ?: huge ? map_huge(vmf) : farmem_cache_map(vmf);
}
