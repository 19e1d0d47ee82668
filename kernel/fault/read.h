/* SPDX-License-Identifier: GPL-2.0 */
/* Reading far pages into the swap cache with one request: for a fault, a prefetch or a detach. */
#ifndef FARMEM_READ_H
#define FARMEM_READ_H

#include "backends/backend.h"
#include "mm/swapin.h"

struct farmem_attachment;

/* The first two are demand reads: of one small page, which a thread polls for. */
enum farmem_read_purpose {
	FARMEM_READ_PRIVATE,
	FARMEM_READ_SHARED,
	FARMEM_READ_THP, /* for a fault too */
	FARMEM_READ_PREFETCH,
	FARMEM_READ_RECALL,
};

/* One read request. It may outlive the call that began it. */
struct farmem_read {
	struct farmem_io io;
	struct farmem_attachment *att; /* only for whoever began it */
	struct farmem_backend *backend;
	enum farmem_read_purpose purpose;
	refcount_t users; /* whoever began it, and the store */
	atomic_t *turn; /* of a prefetch, or NULL */
	bool holds_off_swapoff;
	bool stalled;
	struct farmem_swapin_stall stall;
	int error;
	struct completion ended; /* only for a prefetch or a recall */
	struct work_struct failure;
	struct farmem_io_page pages[];
};

/* For up to @pages. NULL if memory is short. */
struct farmem_read *farmem_read_alloc(struct farmem_attachment *att,
				      enum farmem_read_purpose purpose, unsigned int pages);

/*
 * Under the VMA's lock or the mmap lock. Gives @page a frame, or with @thp its whole huge page,
 * which must then be the read's only one. The caller holds @dev, the same for each page, until
 * it has waited. Returns a reference, or an ERR_PTR() from farmem_swapin_begin(),
 * -ETIMEDOUT during a swapoff, or -EBUSY if a prefetch must leave the backend to other cgroups.
 * After either of those two, no more pages may be added.
 */
struct folio *farmem_read_add(struct farmem_read *read, struct farmem_swapdev *dev,
			      const struct farmem_far_page *page, bool thp);
void farmem_read_submit(struct farmem_read *read);

/*
 * Waits for a bounded time. A fault on a huge page is left to wait as Linux does. Returns false if
 * a prefetch or a recall is still in flight.
 */
bool farmem_read_wait(struct farmem_read *read);
void farmem_read_put(struct farmem_read *read);

#endif
