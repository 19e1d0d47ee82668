/* SPDX-License-Identifier: GPL-2.0 */
/* Looking up one address of a process, without sleeping and without changing anything. */
#ifndef FARMEM_MM_LOCATE_H
#define FARMEM_MM_LOCATE_H

#include "mm/swapin.h"

/* Neither @present nor @swapped is set unless the page is private or shared memory. */
struct farmem_location {
	bool present;
	bool swapped;
	u8 type; /* of its device, if it is @swapped */
	int nid; /* if it is @present */

	/* Of the entry that maps it in this process. */
	bool young;
	bool dirty;
	bool huge;
};

/**
 * farmem_locate() - find where a page is
 * @vma: its mapping
 * @address: an address in the page
 *
 * Context: Under the VMA's lock or the mmap lock. Does not sleep, and takes no lock.
 * Return: Where the page was a moment ago.
 */
struct farmem_location farmem_locate(struct vm_area_struct *vma, unsigned long address);

/**
 * farmem_far_page_get_arrived() - find the frame of a page that a fault has brought back
 * @page: a private page that has been mapped, or a shared one that has been read
 *
 * Context: Under the VMA's lock or the mmap lock. The caller holds the page's device.
 * Return: A reference to the page, or NULL if it has moved on meanwhile.
 */
struct page *farmem_far_page_get_arrived(const struct farmem_far_page *page);

/**
 * farmem_far_page_in() - find a far page in its frame
 * @page: the page
 * @folio: the frame that it was read into, which may be a huge one
 *
 * Context: The caller has a reference to @folio.
 * Return: The part of @folio that is @page.
 */
static inline struct page *farmem_far_page_in(const struct farmem_far_page *page,
					      struct folio *folio)
{
	return folio_page(folio, page->slot % folio_nr_pages(folio));
}

/**
 * farmem_vma_name() - copy the name that a mapping was given, or else its file's
 * @vma: the mapping
 * @name: gets the name, cut to fit; is left alone if there is none
 * @size: of @name
 *
 * Context: Under the VMA's lock or the mmap lock. Does not sleep.
 */
void farmem_vma_name(struct vm_area_struct *vma, char *name, size_t size);

#endif
