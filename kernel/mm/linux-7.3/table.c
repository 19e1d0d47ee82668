// SPDX-License-Identifier: GPL-2.0
/* What the swap table records of a slot. */
#include <linux/slab.h>

#include "mm/internal.h"

/* Without THP_SWAP a table is half a page, and Linux frees it to a slab cache of its own. */
static_assert(sizeof(struct swap_table) == PAGE_SIZE, "farmem needs CONFIG_THP_SWAP");

/* Gives a locked, free cluster its tables, which Linux frees when the cluster is free again. */
bool farmem_cluster_populate(struct swap_cluster_info *cluster, gfp_t gfp)
{
	struct swap_memcg_table *ids __free(kfree) = kzalloc(sizeof(*ids), gfp);
	struct folio *words = ids ? folio_alloc(gfp | __GFP_ZERO, 0) : NULL;

	if (!words)
		return false;
	cluster->memcg_table = no_free_ptr(ids);
	rcu_assign_pointer(cluster->table, (atomic_long_t *)folio_address(words));
	return true;
}

void farmem_slots_unreserve(swp_entry_t first, long nr)
{
	struct swap_info_struct *si = farmem_swap_info(first);
	struct swap_cluster_info *cluster = farmem_cluster_of(si, swp_offset(first));

	guard(spinlock)(&cluster->lock);
	kcall(__swap_cluster_free_entries)(si, cluster, swp_offset(first) % FARMEM_CLUSTER_SLOTS,
					   nr);
}

struct farmem_slot_state farmem_slot_state(struct farmem_swapdev *dev, u32 slot)
{
	unsigned long word = farmem_word_peek(farmem_si(dev), slot);
	unsigned int owners = word == FARMEM_WORD_BAD ? 0 : FIELD_GET(FARMEM_WORD_OWNERS, word);

	return (struct farmem_slot_state){
		.used = word,
		.cached = (word & FARMEM_WORD_KIND) == FARMEM_WORD_CACHED ||
			  word == FARMEM_WORD_RESERVED,
		.owned = owners,
		.one_owner = owners == 1,
	};
}

bool farmem_slot_is_zero(struct farmem_swapdev *dev, u32 slot)
{
	return farmem_word_peek(farmem_si(dev), slot) & FARMEM_WORD_ZERO;
}

/* The folio's lock keeps the bit as it is, but not the number of owners beside it. */
void farmem_slot_set_zero(struct farmem_swapdev *dev, u32 slot, bool zero)
{
	struct swap_cluster_info *cluster = farmem_cluster_of(farmem_si(dev), slot);

	if (zero == farmem_slot_is_zero(dev, slot))
		return;
	guard(spinlock)(&cluster->lock);
	farmem_word_set(cluster, slot, farmem_word_get(cluster, slot) ^ FARMEM_WORD_ZERO);
}

unsigned short farmem_slot_memcg_id(swp_entry_t entry)
{
	u32 slot = swp_offset(entry);
	struct swap_cluster_info *cluster = farmem_cluster_of(farmem_swap_info(entry), slot);

	guard(spinlock)(&cluster->lock);
	return cluster->memcg_table ? cluster->memcg_table->id[slot % FARMEM_CLUSTER_SLOTS] : 0;
}

/* Has Linux put a locked folio in the first slot of @cluster, and returns the word it wrote. */
static unsigned long have_linux_cache(struct swap_cluster_info *cluster, struct folio *folio)
{
	guard(spinlock)(&cluster->lock);
	kcall(__swap_cache_add_folio)(cluster, folio, (swp_entry_t){});
	folio_clear_swapcache(folio);
	folio_ref_dec(folio);
	farmem_swapcache_count(&folio, BIT(0), -1);
	return farmem_word_get(cluster, 0);
}

/*
 * BTF does not show the layout of a word. But Linux must turn a shadow that has every bit set, in a
 * cluster of no device, into just the word that the module would write.
 */
bool farmem_swap_table_is_as_known(void)
{
	struct folio *folio __free(folio_put) = folio_alloc(GFP_KERNEL | __GFP_NOFAIL, 0);
	atomic_long_t word = ATOMIC_LONG_INIT(~0UL);
	struct swap_cluster_info cluster = { .table = RCU_INITIALIZER(&word) };
	bool same;

	spin_lock_init(&cluster.lock);
	__folio_set_locked(folio);
	__folio_set_swapbacked(folio);
	same = have_linux_cache(&cluster, folio) ==
	       (FARMEM_WORD_FLAGS | farmem_word_of_folio(folio));
	folio_unlock(folio);
	return same;
}
