/* SPDX-License-Identifier: MIT */
/* Allocating addresses in the store, and mapping memory behind them. */
#ifndef LIBFARMEM_SPACE_H
#define LIBFARMEM_SPACE_H

#include <sys/queue.h>

#include "store.h"

#define SPACE_BITS 42 /* any address, plus one, fits in these */

#define NR_CLASSES 40

struct space;

/* Slabs that hold one owner's small allocations and no others. It starts as zeros. */
struct slabs {
	LIST_HEAD(, slab) partial[NR_CLASSES];
};

struct space *space_open(struct store *store);
void space_close(struct space *space);

/* Either may make a round trip. */
int space_alloc(struct space *space, uint64_t size, bool zeroed, uint64_t *address);
void space_free(struct space *space, uint64_t address, uint64_t size);

/* Of at most 32 KiB. They can be freed one by one, or all at once. */
int space_alloc_in(struct space *space, struct slabs *slabs, uint64_t size, uint64_t *address);
bool space_is_in(struct space *space, const struct slabs *slabs, uint64_t address, uint64_t size);
void space_free_all(struct space *space, struct slabs *slabs);

uint64_t space_mapped_bytes(const struct space *space);

#endif
