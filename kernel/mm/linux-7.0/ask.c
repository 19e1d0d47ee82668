// SPDX-License-Identifier: GPL-2.0
/* Taking a slot from Linux, in the series whose folio_alloc_swap() takes only the folio. */
#include "mm/internal.h"

swp_entry_t farmem_slot_ask_linux(const struct farmem_slot_request *request)
{
	return kcall(folio_alloc_swap)(request->folio) ? (swp_entry_t){} : request->folio->swap;
}
