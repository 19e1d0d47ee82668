/* SPDX-License-Identifier: GPL-2.0 */
/* The parts of the zram store. */
#ifndef FARMEM_ZRAM_H
#define FARMEM_ZRAM_H

#include <linux/mm.h>
#include <linux/xarray.h>

/*
 * compressor.c. The kernel's compression libraries behind one interface. The crypto API has the
 * same algorithms, but cannot give them a level.
 */

/* Some compressors write past a page when the data does not compress. */
#define FARMEM_COMPRESS_BUFFER (2 * PAGE_SIZE)

/* The memory that one direction of a compressor works in. One call at a time may use it. */
struct farmem_workspace {
	/* Its size, unless ->size() gives that. With neither, calls get no context or lock. */
	size_t bytes;
	size_t (*size)(int level);
	/* Optional: makes a context in @memory, or returns NULL. By default that is the context. */
	void *(*init)(void *memory, size_t size, int level);
};

/* None of the functions sleeps. */
struct farmem_compressor {
	struct farmem_workspace compressing, decompressing;
	/* Returns the size of what it wrote to @buffer, or 0 after a failure. */
	size_t (*compress)(void *context, int level, const void *page, void *buffer);
	/* Returns whether @data held exactly one page. */
	bool (*decompress)(void *context, const void *data, size_t size, void *page);
};

/*
 * An empty @name becomes that of the default, and a @level of 0 the compressor's own. Returns
 * ERR_PTR(-ENOENT) if this kernel has no such compressor, and -EDOM if that has no such level.
 */
const struct farmem_compressor *farmem_compressor_find(char *name, size_t size, int *level);

/*
 * refusals.c. The pages that the store has refused for their contents. A wrong answer never loses
 * data.
 */

struct farmem_refusals {
	struct xarray tables; /* each a page of fingerprints, indexed by page frame number */
	atomic_long_t nr_tables;
};

/* These two take no sleeping lock, and the page may be changing. */
void farmem_refusals_add(struct farmem_refusals *refusals, struct page *page);
bool farmem_refusals_have(struct farmem_refusals *refusals, struct page *page);

void farmem_refusals_destroy(struct farmem_refusals *refusals);

#endif
