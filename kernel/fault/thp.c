// SPDX-License-Identifier: GPL-2.0
/*
 * A huge page that went whole has a run of slots to itself. One request reads
 * them into a huge frame in the swap cache, and Linux maps that. Whenever this
 * cannot be done, or the read fails, the parts come back one by one.
 */
#include "extent/walk.h"
#include "fault/fault.h"
#include "fault/thp.h"

/* Runs at every fault, so the cheap test comes first. */
bool farmem_thp_returns_whole(struct farmem_attachment *att, const struct farmem_far_page *page)
{
	unsigned int index;

	if (likely(!farmem_far_page_may_be_thp(page)))
		return false;
	guard(rcu)();
	return farmem_goes_whole(att, farmem_record_of(att, page, &index)) &&
	       farmem_far_page_is_thp(page);
}

/* Returns whether the read was begun. If it fails, the frame leaves the swap cache again. */
bool farmem_thp_read(struct farmem_attachment *att, const struct farmem_far_page *page,
		     enum farmem_read_purpose purpose)
{
	struct farmem_swapdev *dev __free(farmem_swapdev) = farmem_backend_get_type(page->type);
	struct farmem_read *read;
	struct folio *folio;

	/* After a failure the parts are tried, since most may be readable. */
	if (!dev || !farmem_slot_state(dev, page->slot).used ||
	    farmem_backend_fails_reads(farmem_backend_of(dev)))
		return false;
	read = farmem_read_alloc(att, purpose, FARMEM_THP_PAGES);
	if (!read)
		return false;
	folio = farmem_read_add(read, dev, page, true);
	farmem_read_submit(read);
	farmem_read_wait(read);
	farmem_read_put(read);
	if (IS_ERR(folio))
		return false;
	farmem_count(att, restored_huge_pages, 1);
	folio_put(folio);
	return true;
}

/* Linux has PTE-mapped a private huge page with all accessed bits set, hiding its utilisation. */
void farmem_thp_arrived(struct farmem_attachment *att, const struct farmem_far_page *page,
			bool prefetched)
{
	struct farmem_record *record;
	u16 now = farmem_now();
	unsigned int index;

	guard(rcu)();
	record = farmem_record_of(att, page, &index);
	if (!record || !farmem_thp_clear_young(page->vma, page->address, prefetched))
		return;
	for (index = 0; index < FARMEM_THP_PAGES; index++)
		farmem_note_arrival(att, record, index, now);
	if (prefetched)
		bitmap_fill(record->prefetched, FARMEM_EXTENT_PAGES);
	farmem_utilisation_restored(att, record);
}

/* Returns whether the page is to be collapsed at once; if not, the scanner sees to it. */
static bool note_arrival(const struct farmem_far_page *page)
{
	struct farmem_attachment *att __free(farmem_attachment) =
		farmem_attachment_get_mm(page->vma->vm_mm);

	if (!att)
		return true;
	farmem_thp_arrived(att, page, false);
	return READ_ONCE(att->granularity) == FARMEM_GRANULARITY_2M;
}

/* farmem_swapin_map() for a private page whose frame in the swap cache is a huge one. */
vm_fault_t farmem_thp_map(const struct farmem_far_page *page, struct vm_fault *vmf)
{
	struct mm_struct *mm = vmf->vma->vm_mm;
	/* MADV_COLLAPSE would take a retry for a failure. */
	bool may_retry = (vmf->flags & FAULT_FLAG_ALLOW_RETRY) &&
			 farmem_fault_origin(vmf) == FARMEM_ORIGIN_TASK;
	vm_fault_t ret;

	/* KVM would map each subpage alone. Make it retry, so that we can collapse the page. */
	if (may_retry && (vmf->flags & FAULT_FLAG_RETRY_NOWAIT))
		return VM_FAULT_RETRY;
	ret = farmem_swapin_map(vmf);
	if (farmem_swapin_succeeded(vmf, ret))
		farmem_fault_report_arrival(vmf, page);
	if ((ret & (VM_FAULT_ERROR | VM_FAULT_RETRY | VM_FAULT_COMPLETED)) || !note_arrival(page) ||
	    !may_retry)
		return ret;
	release_fault_lock(vmf);
	farmem_thp_collapse(mm, vmf->address & PMD_MASK);
	return ret | VM_FAULT_RETRY;
}
