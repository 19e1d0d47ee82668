// SPDX-License-Identifier: GPL-2.0
/* Calls that every series has, each in its own form. */
#include "mm/internal.h"

bool farmem_slot_grant(struct folio *folio, swp_entry_t slot)
{
	if (!kcall(__mem_cgroup_try_charge_swap)(folio, slot))
		return slot.val;
	farmem_slot_revoke(folio, slot);
	return false;
}

swp_entry_t farmem_slot_ask_linux(const struct farmem_slot_request *request)
{
	return kcall(folio_alloc_swap)(request->folio);
}

void farmem_slot_revoke(struct folio *folio, swp_entry_t slot)
{
	kcall(put_swap_folio)(folio, slot);
}

bool farmem_zswap_load(struct folio *folio)
{
	if (!kcall(zswap_load)(folio))
		return false;
	folio_unlock(folio);
	return true;
}

void farmem_shmem_write_out(struct folio *folio, struct list_head *tails)
{
	struct writeback_control wbc = { .for_reclaim = 1, .list = tails };

	kcall(shmem_writepage)(&folio->page, &wbc);
}

void farmem_shmem_swaplist_lock(void)
{
	mutex_lock(kdata(shmem_swaplist_mutex));
}

void farmem_shmem_swaplist_unlock(void)
{
	mutex_unlock(kdata(shmem_swaplist_mutex));
}
