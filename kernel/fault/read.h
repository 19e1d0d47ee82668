/* SPDX-License-Identifier: GPL-2.0 */
/* Bringing far pages in: one for a fault, or a run of them ahead of use. */
#ifndef FARMEM_READ_H
#define FARMEM_READ_H

#include <linux/swap.h>

#include "backends/store.h"

#define FARMEM_FETCH_PAGES 64
#define FARMEM_GFP_PREFETCH (GFP_NOWAIT | __GFP_NOMEMALLOC)

struct farmem_attachment;
struct farmem_demand_read;
struct farmem_space;

struct farmem_fetch {
	unsigned long address;
	unsigned int pages; /* at most FARMEM_FETCH_PAGES */
	s32 stride;
	const unsigned long *rest; /* if set, the addresses that follow, in place of a stride */
	bool recall; /* for a detach: past the budget, and through an outage */
	bool moving; /* on the way to another backend, so that it counts as no prefetch */
};

static inline void farmem_fetch_skip(struct farmem_fetch *fetch)
{
	if (--fetch->pages && fetch->rest)
		fetch->address = *fetch->rest++;
	else
		fetch->address += (long)fetch->stride * PAGE_SIZE;
}

static inline bool farmem_vma_has(const struct vm_area_struct *vma, unsigned long address)
{
	return address >= vma->vm_start && address < vma->vm_end;
}

enum farmem_read_kind {
	FARMEM_READ_PRIVATE,
	FARMEM_READ_TO_REWRITE, /* for a write that keeps the slot */
	FARMEM_READ_SHARED,
};

/* The accounting of swap_read_folio(). */
struct farmem_stall {
	bool counts;
	unsigned long psi_flags;
};

/* The first member of a block from kmalloc(), which is freed with its last user. */
struct farmem_bulk_read {
	struct farmem_io io;
	refcount_t users; /* the store and whoever began it */
	struct farmem_backend *backend; /* once begun; its swapoff waits for the last user */
	struct completion read;
	struct work_struct failure;
	int error;
};

/* read.c */

int farmem_reads_init(void);
void farmem_reads_exit(void);

void farmem_stall_begin(struct farmem_attachment *att, struct farmem_stall *stall,
			struct folio *folio);
void farmem_stall_end(struct farmem_stall *stall);
struct farmem_demand_read *farmem_read_begin(struct farmem_attachment *att,
					     struct swap_info_struct *si, struct vm_fault *vmf,
					     swp_entry_t entry, enum farmem_read_kind kind);
struct folio *farmem_read_end(struct farmem_demand_read *read);

/* bulk.c */

void farmem_bulk_init(struct farmem_bulk_read *bulk, struct farmem_io_page *pages);
bool farmem_bulk_begin(struct farmem_bulk_read *bulk, struct farmem_backend *backend);
void farmem_bulk_submit(struct farmem_attachment *att, struct farmem_bulk_read *bulk,
			enum farmem_io_kind kind);
void farmem_bulk_wait(struct farmem_attachment *att, struct farmem_bulk_read *bulk);
void farmem_bulk_put(struct farmem_bulk_read *bulk);

/* fetch.c */

int farmem_fetch(struct farmem_attachment *att, struct farmem_space *space,
		 struct vm_area_struct *vma, struct farmem_fetch *fetch);

#endif
