// SPDX-License-Identifier: GPL-2.0
/* Calls that every series has, in the form that they have since the swap table. */
#include "mm/internal.h"

void farmem_swapcache_delete(struct folio *folio)
{
	kcall(swap_cache_del_folio)(folio);
}

void farmem_slot_revoke(struct folio *folio, swp_entry_t slot)
{
	farmem_swapcache_delete(folio);
}

/* On any other result, an error too, zswap has unlocked the folio. */
bool farmem_zswap_load(struct folio *folio)
{
	return kcall(zswap_load)(folio) != -ENOENT;
}

void farmem_shmem_swaplist_lock(void) __acquires(kdata(shmem_swaplist_lock))
{
	spin_lock(kdata(shmem_swaplist_lock));
}

void farmem_shmem_swaplist_unlock(void) __releases(kdata(shmem_swaplist_lock))
{
	spin_unlock(kdata(shmem_swaplist_lock));
}
