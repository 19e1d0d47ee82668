// SPDX-License-Identifier: GPL-2.0
/* Taking a slot from Linux, in the series whose folio_alloc_swap() takes only the folio. */
#include "mm/internal.h"
#include "mm/migrate.h"

swp_entry_t farmem_slot_ask_linux(const struct farmem_slot_request *request)
{
	/* The sign lies in folio->swap. If Linux 7.0 finds no slot, it charges whatever is there. */
	farmem_lose_shadow(request->folio);
	return kcall(folio_alloc_swap)(request->folio) ? (swp_entry_t){} : request->folio->swap;
}
