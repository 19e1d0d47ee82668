// SPDX-License-Identifier: GPL-2.0
#include "mm/internal.h"
#include "mm/locate.h"
#include "mm/process.h"

static void locate_frame(struct farmem_location *at, unsigned long pfn)
{
	at->present = true;
	at->nid = pfn_to_nid(pfn);
}

/* A page that is being migrated counts as being where it was. */
static void locate_entry(struct farmem_location *at, swp_entry_t entry)
{
	if (is_migration_entry(entry)) {
		locate_frame(at, swp_offset_pfn(entry));
	} else if (!non_swap_entry(entry)) {
		at->swapped = true;
		at->type = swp_type(entry);
	}
}

static void locate_in_pmd(struct farmem_location *at, pmd_t pmd)
{
	if (is_pmd_migration_entry(pmd))
		return locate_entry(at, pmd_to_swp_entry(pmd));
	if (!pmd_trans_huge(pmd))
		return;
	at->huge = true;
	at->young = pmd_young(pmd);
	at->dirty = pmd_dirty(pmd);
	if (farmem_maps_huge_anon(pmd))
		locate_frame(at, pmd_pfn(pmd));
}

static void locate_in_pte(struct farmem_location *at, struct vm_area_struct *vma, pte_t pte)
{
	if (is_swap_pte(pte))
		return locate_entry(at, pte_to_swp_entry(pte));
	if (!pte_present(pte))
		return;
	at->young = pte_young(pte);
	at->dirty = pte_dirty(pte);
	if (farmem_maps_anon(vma, pte))
		locate_frame(at, pte_pfn(pte));
}

static void locate_in_file(struct farmem_location *at, struct vm_area_struct *vma,
			   unsigned long address)
{
	struct folio *folio =
		xa_load(&vma->vm_file->f_mapping->i_pages, linear_page_index(vma, address));

	if (xa_is_value(folio))
		locate_entry(at, radix_to_swp_entry(folio));
	else if (folio)
		locate_frame(at, folio_pfn(folio));
}

struct farmem_location farmem_locate(struct vm_area_struct *vma, unsigned long address)
{
	struct farmem_location at = {};
	pmd_t *pmd;
	pte_t *pte;

	/* DAX maps whole PUDs, which mm_find_pmd() would take for tables. */
	if (!farmem_vma_may_be_far(vma) || vma_is_dax(vma))
		return at;
	pmd = kcall(mm_find_pmd)(vma->vm_mm, address);
	pte = farmem_pte_map(pmd, address);
	if (pte) {
		locate_in_pte(&at, vma, ptep_get_lockless(pte));
		pte_unmap(pte);
	} else if (pmd) {
		locate_in_pmd(&at, pmdp_get_lockless(pmd));
	}
	if (farmem_vma_is_shared(vma) && !at.present)
		locate_in_file(&at, vma, address);
	return at;
}

static struct page *get_mapped(const struct farmem_far_page *far)
{
	spinlock_t *ptl;
	pte_t *ptep = farmem_pte_lock(far->vma->vm_mm, far->pmd, far->address, &ptl);
	struct page *page = NULL;
	pte_t pte;

	if (!ptep)
		return NULL;
	pte = ptep_get(ptep);
	if (pte_present(pte) && farmem_maps_anon(far->vma, pte)) {
		page = pte_page(pte);
		get_page(page);
	}
	pte_unmap_unlock(ptep, ptl);
	return page;
}

static struct page *get_cached(const struct farmem_far_page *far)
{
	struct folio *folio __free(folio_put) = farmem_far_page_get_folio(far);

	if (!folio || !folio_test_uptodate(folio) || !farmem_far_page_is_in_file(far))
		return NULL;
	return farmem_far_page_in(far, no_free_ptr(folio));
}

struct page *farmem_far_page_get_arrived(const struct farmem_far_page *page)
{
	return page->shared ? get_cached(page) : get_mapped(page);
}

static const char *given_name(struct vm_area_struct *vma)
{
#ifdef CONFIG_ANON_VMA_NAME
	if (vma->anon_name)
		return vma->anon_name->name;
#endif
	return NULL;
}

void farmem_vma_name(struct vm_area_struct *vma, char *name, size_t size)
{
	struct name_snapshot file;

	if (given_name(vma)) {
		strscpy(name, given_name(vma), size);
	} else if (vma->vm_file) {
		take_dentry_name_snapshot(&file, file_user_path(vma->vm_file)->dentry);
		strscpy(name, file.name.name, size);
		release_dentry_name_snapshot(&file);
	}
}
