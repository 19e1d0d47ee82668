/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Moving pages to another node while they stay mapped, as Nomad does. A transaction write-protects
 * its pages, copies them, and maps the copy of each page that nobody has written meanwhile.
 *
 * A reader goes on throughout. A writer takes a minor fault that only makes the old frame writable
 * again. The charge moves with the page, so neither the mover nor a writer charges anything.
 */
#ifndef FARMEM_MM_TRANSACTION_H
#define FARMEM_MM_TRANSACTION_H

#include "mm/extent.h"

/* The longer a transaction takes, the more of its pages are written meanwhile. */
#define FARMEM_TRANSACTION_PAGES 32

enum farmem_move_state {
	FARMEM_MOVE_REFUSED, /* writes could go unseen, or there was no frame; nothing was copied */
	FARMEM_MOVE_ABORTED, /* copied in vain: the page was written, unmapped or taken hold of */
	FARMEM_MOVE_COMMITTED,
	FARMEM_MOVE_OPEN, /* only while the transaction runs */
};

struct farmem_move {
	/* The caller fills these in. It keeps its reference to @old, which is off the LRU. */
	struct folio *old;
	unsigned int index; /* its place in the extent */

	enum farmem_move_state state;
	/*
	 * Once committed: the page's frame, on the LRU, which the caller is to unlock and put.
	 * @old is then blank but for its bytes.
	 */
	struct folio *new;

	/* For mm/ alone. */
	struct vm_area_struct *vma;
	pte_t pte; /* as it was found */
};

struct farmem_transaction {
	const struct farmem_page_table *table;
	int nid; /* where the pages go */
	/* Give the sign of migrate.h to the pages that were not written in their old frames. */
	bool keep_shadows;
	unsigned int nr;
	struct farmem_move moves[FARMEM_TRANSACTION_PAGES]; /* in address order */
};

/**
 * farmem_transaction_run() - try once to move each page of a transaction, with two TLB shootdowns
 * @transaction: the pages, which must be small; each gets its state
 *
 * Context: Under the mmap lock. May sleep, but waits for no folio and for no memory.
 */
void farmem_transaction_run(struct farmem_transaction *transaction);

#endif
