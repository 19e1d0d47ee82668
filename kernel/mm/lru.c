// SPDX-License-Identifier: GPL-2.0
#include "mm/internal.h"
#include "mm/lru.h"

bool farmem_folio_isolate(struct folio *folio)
{
	return kcall(folio_isolate_lru)(folio);
}

void farmem_folio_putback(struct folio *folio)
{
	kcall(folio_putback_lru)(folio);
}

void farmem_folio_unlock_and_putback(struct folio *folio)
{
	folio_unlock(folio);
	farmem_folio_putback(folio);
}

bool farmem_folio_is_movable(struct folio *folio)
{
	return !folio_is_zone_device(folio) && !folio_maybe_dma_pinned(folio) &&
	       !folio_contain_hwpoisoned_page(folio);
}

unsigned long farmem_folios_reclaim(struct list_head *folios)
{
	return kcall(reclaim_pages)(folios);
}

void farmem_lru_drain(void)
{
	kcall(lru_add_drain)();
}

void farmem_lru_drain_all(void)
{
	kcall(lru_add_drain_all)();
}
