// SPDX-License-Identifier: GPL-2.0
/*
 * A page in a transaction is exclusive, read-only and clean. Whoever writes to it, GUP included,
 * first makes its PTE writable, and that is what the commit looks for. Nothing can protect the PTE
 * again in between: the mmap lock keeps out fork(), mprotect() and clear_refs, and the folio's lock
 * keeps out KSM and migration. NUMA balancing leaves PROT_NONE, which counts as a write.
 *
 * No PTE is ever empty here, since a fault on an empty one charges a page before it takes the lock.
 */
#include <linux/userfaultfd_k.h>

#include "mm/frames.h"
#include "mm/internal.h"
#include "mm/migrate.h"
#include "mm/transaction.h"

#define for_each_move(move, transaction)                      \
	for (struct farmem_move *move = (transaction)->moves; \
	     move < (transaction)->moves + (transaction)->nr; move++)

static unsigned long address_of(const struct farmem_transaction *transaction,
				const struct farmem_move *move)
{
	return transaction->table->address + move->index * PAGE_SIZE;
}

static void flush_tlbs(const struct farmem_transaction *transaction)
{
	const struct farmem_move *first = transaction->moves, *last = first + transaction->nr - 1;

	kcall(flush_tlb_mm_range)(transaction->table->mm, address_of(transaction, first),
				  address_of(transaction, last) + PAGE_SIZE, PAGE_SHIFT, false);
}

/*
 * ptrace writes to a read-only mapping, and a CPU to a shadow stack, without a writable PTE.
 * userfaultfd can protect a page again, and a second MMU has its own right to write.
 */
static bool shows_writes(struct vm_area_struct *vma)
{
	return (vma->vm_flags & (VM_WRITE | VM_SHADOW_STACK | VM_LOCKED)) == VM_WRITE &&
	       !userfaultfd_protected(vma) && !mm_has_notifiers(vma->vm_mm);
}

static struct folio *alloc_locked(int nid)
{
	struct folio *folio = farmem_frame_alloc_on(nid, FARMEM_GFP_MOVE);

	if (!folio || folio_trylock(folio))
		return folio;
	folio_put(folio);
	return NULL;
}

/* Both frames are locked from here on, for as long as the move has a new one. */
static void open_move(struct farmem_move *move, const struct farmem_transaction *transaction)
{
	move->vma = vma_lookup(transaction->table->mm, address_of(transaction, move));
	move->state = FARMEM_MOVE_REFUSED;
	move->new = NULL;
	if (!move->vma || !shows_writes(move->vma) || !folio_trylock(move->old))
		return;
	/* One far copy is enough. */
	if (folio_test_swapcache(move->old) && folio_mapcount(move->old) == 1)
		farmem_folio_free_slot(move->old);
	if (farmem_may_remap(move->old))
		move->new = alloc_locked(transaction->nid);
	if (!move->new)
		folio_unlock(move->old);
}

static void close_move(struct farmem_move *move)
{
	if (!move->new)
		return;
	folio_unlock(move->old);
	if (move->state == FARMEM_MOVE_COMMITTED) {
		farmem_frame_blank(move->old);
	} else {
		folio_unlock(move->new);
		folio_put(move->new);
	}
}

static bool maps_page(pte_t pte, struct folio *folio)
{
	return pte_present(pte) && !pte_protnone(pte) && pte_pfn(pte) == folio_pfn(folio);
}

/*
 * The mapping has one reference and the mover another. Any other may be a writer's, or a pin.
 * Call this after a change to the PTE: lockless GUP either sees that, or has its reference seen.
 */
static bool is_held_by_others(struct folio *folio)
{
	smp_mb(); /* Pairs with the barrier in try_grab_folio_fast(). */
	return folio_ref_count(folio) != 2;
}

static bool protect(struct farmem_move *move, struct mm_struct *mm, unsigned long address,
		    pte_t *ptep)
{
	pte_t pte;

	move->pte = ptep_get(ptep);
	if (!maps_page(move->pte, move->old) || !farmem_make_exclusive(move->old))
		return false;
	ptep_set_wrprotect(mm, address, ptep);
	pte = ptep_get(ptep);
	if (pte_dirty(pte))
		folio_set_dirty(move->old);
	if (is_held_by_others(move->old)) {
		set_pte_at(mm, address, ptep, pte_write(move->pte) ? pte_mkwrite_novma(pte) : pte);
		return false;
	}
	set_pte_at(mm, address, ptep, pte_mkclean(pte));
	return true;
}

/* Returns whether any page is open. A CPU can still write to those until its TLB is flushed. */
static bool protect_all(struct farmem_transaction *transaction)
{
	const struct farmem_page_table *table = transaction->table;
	spinlock_t *ptl;
	pte_t *ptes = farmem_pte_lock(table->mm, table->pmd, table->address, &ptl);
	bool any = false;

	if (!ptes)
		return false;
	for_each_move(move, transaction) {
		if (move->new &&
		    protect(move, table->mm, address_of(transaction, move), ptes + move->index)) {
			move->state = FARMEM_MOVE_OPEN;
			any = true;
		}
	}
	pte_unmap_unlock(ptes, ptl);
	return any;
}

static void copy_all(struct farmem_transaction *transaction)
{
	for_each_move(move, transaction)
		if (move->state == FARMEM_MOVE_OPEN && folio_mc_copy(move->new, move->old))
			move->state = FARMEM_MOVE_ABORTED;
}

static bool is_unwritten(const struct farmem_move *move, pte_t pte)
{
	return maps_page(pte, move->old) && !pte_write(pte) && !pte_dirty(pte) &&
	       !folio_test_hwpoison(move->old) && !folio_test_hwpoison(move->new);
}

/* The PTE that the move found, for the new frame and with the accessed bit of @now. */
static pte_t moved_pte(const struct farmem_move *move, pte_t now)
{
	/* A CPU without shadow stacks can dirty a read-only PTE, of which pfn_pte() would warn. */
	pte_t pte = pfn_pte(folio_pfn(move->new), pte_pgprot(pte_mksaveddirty(move->pte)));

	return pte_young(now) ? pte_mkyoung(pte) : pte;
}

/*
 * The steps of Linux's migration, under one hold of the PTE lock. The page ends up read-only, since
 * other CPUs may go on reading the old frame until their TLBs are flushed.
 */
static bool commit(struct farmem_move *move, unsigned long address, pte_t *ptep, bool shadowed)
{
	swp_entry_t entry = make_readable_exclusive_migration_entry(folio_pfn(move->old));
	struct folio *old = move->old, *new = move->new;
	struct mm_struct *mm = move->vma->vm_mm;
	pte_t pte = ptep_get(ptep);

	if (!is_unwritten(move, pte))
		return false;
	set_pte_at(mm, address, ptep, swp_entry_to_pte(entry));
	if (is_held_by_others(old)) {
		set_pte_at(mm, address, ptep, pte);
		return false;
	}
	/* Not folio_migrate_mapping(), which in early releases of 6.12 refuses a mapped page. */
	new->index = old->index;
	new->mapping = old->mapping;
	folio_set_swapbacked(new);
	ClearPageAnonExclusive(&old->page);
	kcall(folio_remove_rmap_ptes)(old, &old->page, 1, move->vma);
	folio_put(old);
	/* The cgroup's charge moves along, so no limit is met. */
	folio_migrate_flags(new, old);
	if (shadowed)
		WRITE_ONCE(new->private, &farmem_shadow_sign);
	folio_get(new);
	kcall(folio_add_anon_rmap_ptes)(new, &new->page, 1, move->vma, address,
					shadowed ? RMAP_NONE : RMAP_EXCLUSIVE);
	set_pte_at(mm, address, ptep, pte_wrprotect(moved_pte(move, pte)));
	return true;
}

/* A page that was written in its old frame would most likely lose its shadow frame to a fault. */
static bool earns_shadow(const struct farmem_transaction *transaction,
			 const struct farmem_move *move)
{
	return transaction->keep_shadows && !pte_dirty(move->pte);
}

static void commit_all(struct farmem_transaction *transaction)
{
	const struct farmem_page_table *table = transaction->table;
	spinlock_t *ptl;
	pte_t *ptes = farmem_pte_lock(table->mm, table->pmd, table->address, &ptl);

	for_each_move(move, transaction) {
		if (move->state != FARMEM_MOVE_OPEN)
			continue;
		if (ptes && commit(move, address_of(transaction, move), ptes + move->index,
				   earns_shadow(transaction, move)))
			move->state = FARMEM_MOVE_COMMITTED;
		else
			move->state = FARMEM_MOVE_ABORTED;
	}
	if (!ptes)
		return;
	/* Under the lock, or a writer could change a page while a CPU reads its old frame. */
	flush_tlbs(transaction);
	for_each_move(move, transaction) {
		pte_t *ptep = ptes + move->index;

		if (move->state == FARMEM_MOVE_COMMITTED && !earns_shadow(transaction, move))
			set_pte_at(table->mm, address_of(transaction, move), ptep,
				   moved_pte(move, ptep_get(ptep)));
	}
	pte_unmap_unlock(ptes, ptl);
}

void farmem_transaction_run(struct farmem_transaction *transaction)
{
	mmap_assert_locked(transaction->table->mm);
	for_each_move(move, transaction)
		open_move(move, transaction);
	if (protect_all(transaction)) {
		flush_tlbs(transaction);
		copy_all(transaction);
		commit_all(transaction);
	}
	for_each_move(move, transaction) {
		if (move->state == FARMEM_MOVE_COMMITTED)
			folio_add_lru(move->new);
		close_move(move);
	}
}
