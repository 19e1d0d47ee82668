/* SPDX-License-Identifier: MIT */
/* Allocating addresses in the store, and mapping memory behind them. */
#ifndef LIBFARMEM_SPACE_H
#define LIBFARMEM_SPACE_H

#include "store.h"

#define SPACE_BITS 42 /* any address, plus one, fits in these */

struct space;

struct space *space_open(struct store *store);
void space_close(struct space *space);

/* Either may make a round trip. */
int space_alloc(struct space *space, uint64_t size, bool zeroed, uint64_t *address);
void space_free(struct space *space, uint64_t address, uint64_t size);

uint64_t space_mapped_bytes(const struct space *space);

#endif
