/* SPDX-License-Identifier: GPL-2.0 */
/*
 * A page is twinned while some other frame is known to hold the same bytes. It
 * can then move to that frame without a copy.
 *
 * The sign is in folio->private, which an anonymous page uses only in the swap
 * cache. Linux clears it there, at a migration and when the frame is reused, so
 * it never outlives the page.
 *
 * A twinned page is read-only and not exclusive, as after a fork. So nothing,
 * not even mprotect() or GUP, can write to it until a fault has made it exclusive
 * again, and a hook takes the sign off then. Dirty bits would not do: GUP can
 * write without setting one, and Linux needs one left set to protect a shared
 * page from MADV_FREE.
 */
#ifndef FARMEM_TWINS_H
#define FARMEM_TWINS_H

#include "hooks/symbols.h"

extern char farmem_twin_sign;

/* Both pages are locked, referenced and off the LRU. */
struct farmem_twins {
	struct folio *mapped;
	struct folio *spare; /* blank but for its bytes */
	struct anon_vma *anon_vma;
	bool switched;
};

static inline bool farmem_is_twinned(const struct folio *folio)
{
	return READ_ONCE(folio->private) == &farmem_twin_sign;
}

/* For any locked page. */
static inline void farmem_untwin(struct folio *folio)
{
	if (farmem_is_twinned(folio))
		WRITE_ONCE(folio->private, NULL);
}

bool farmem_twin_begin(struct folio *folio, struct vm_area_struct *vma, unsigned long address,
		       pte_t *ptep);
void farmem_twins_switch(struct farmem_twins *twins, unsigned int nr, bool stay_twinned);
void farmem_frame_blank(struct folio *folio);

#endif
