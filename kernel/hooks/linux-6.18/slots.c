// SPDX-License-Identifier: GPL-2.0
/* Linux's own call for a slot, with the prototype of 6.18. */
#include "hooks/swapout.h"

static int on_folio_alloc_swap(struct folio *folio, gfp_t gfp)
{
	swp_entry_t slot = farmem_answer_slot_request(folio, gfp);

	farmem_redirect_leave();
	return slot.val ? 0 : -ENOMEM;
}

struct farmem_site farmem_slot_sites[] = {
	FARMEM_REDIRECT(folio_alloc_swap, farmem_redirect),
	{},
};
