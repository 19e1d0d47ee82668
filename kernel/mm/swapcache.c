// SPDX-License-Identifier: GPL-2.0
/* The trees of the swap cache and of zswap. */
#include "mm/internal.h"

/* From mm/swap.h: a device has one address space, and one zswap tree, for each 64 MiB. */
#define SWAP_ADDRESS_SPACE_SHIFT 14
#define HUGE_TRIES 16

/* Returns a reference, not locked, or NULL. The caller holds the device. */
struct folio *farmem_swapcache_get(swp_entry_t entry)
{
	struct address_space *spaces = farmem_kernel.swapper_spaces[swp_type(entry)];
	pgoff_t offset = swp_offset(entry);
	struct folio *folio = filemap_get_folio(&spaces[offset >> SWAP_ADDRESS_SPACE_SHIFT],
						offset % BIT(SWAP_ADDRESS_SPACE_SHIFT));

	return IS_ERR(folio) ? NULL : folio;
}

/*
 * A huge page needs several nodes of the cache's tree. If one cannot be had, Linux
 * leaves the others there, empty. They serve the next try.
 */
int farmem_swapcache_add(struct folio *folio, swp_entry_t entry, gfp_t gfp, void **shadow)
{
	int tries = folio_test_large(folio) ? HUGE_TRIES : 1;
	int err;

	do {
		err = kcall(add_to_swap_cache)(folio, entry, gfp, shadow);
	} while (err && --tries);
	return err;
}

/* zswap cannot load into a huge frame, nor be asked whether it would have to. */
bool farmem_zswap_has(swp_entry_t first, unsigned int nr)
{
	struct xarray *trees = farmem_kernel.zswap_trees[swp_type(first)];
	unsigned long offset = swp_offset(first);

	return trees && xa_find(&trees[offset >> SWAP_ADDRESS_SPACE_SHIFT], &offset,
				offset + nr - 1, XA_PRESENT);
}
