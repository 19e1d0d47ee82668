// SPDX-License-Identifier: GPL-2.0
/* A slot's cgroup and its zero bit, in the series that have an array of each for a device. */
#include "mm/internal.h"

unsigned short farmem_slot_memcg_id(swp_entry_t entry)
{
	return kcall(lookup_swap_cgroup_id)(entry);
}

bool farmem_slot_is_zero(struct farmem_swapdev *dev, u32 slot)
{
	return test_bit(slot, farmem_si(dev)->zeromap);
}

void farmem_slot_set_zero(struct farmem_swapdev *dev, u32 slot, bool zero)
{
	if (zero != farmem_slot_is_zero(dev, slot))
		assign_bit(slot, farmem_si(dev)->zeromap, zero);
}
