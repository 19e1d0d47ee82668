// SPDX-License-Identifier: GPL-2.0
/* Taking slots from Linux and giving them back. A reserved slot is marked as cached, as in 6.12. */
#include "mm/internal.h"

swp_entry_t farmem_slot_ask_linux(const struct farmem_slot_request *request)
{
	struct folio *folio = request->folio;

	return kcall(folio_alloc_swap)(folio, request->gfp) ? (swp_entry_t){} : folio->swap;
}

void farmem_slots_unreserve(swp_entry_t first, long nr)
{
	kcall(swapcache_clear)(farmem_swap_info(first), first, nr);
}
