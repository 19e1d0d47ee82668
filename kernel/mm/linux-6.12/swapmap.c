// SPDX-License-Identifier: GPL-2.0
/* The swap map, in the series that have a byte there for a slot's owners and SWAP_HAS_CACHE. */
#include "mm/internal.h"

struct farmem_slot_state farmem_slot_state(struct farmem_swapdev *dev, u32 slot)
{
	u8 map = slot < farmem_si(dev)->max ? READ_ONCE(farmem_si(dev)->swap_map[slot]) : 0;
	u8 count = map & ~SWAP_HAS_CACHE;

	return (struct farmem_slot_state){
		.used = map,
		.cached = map & SWAP_HAS_CACHE,
		.owned = count && count != SWAP_MAP_BAD,
		.one_owner = count == 1 || count == SWAP_MAP_SHMEM,
	};
}
