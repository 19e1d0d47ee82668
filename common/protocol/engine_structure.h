/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/*
 * A structure that a plug-in defines. Its memory is pieces of the client's own
 * address space, which the client maps and hands over. So the quota, the checks
 * on addresses and the end of a session cover it as they do any other object.
 */
#ifndef FARMEM_ENGINE_STRUCTURE_H
#define FARMEM_ENGINE_STRUCTURE_H

#include "engine.h"

#define ARENA_BINS 49 /* four for each doubling from 32 bytes, and one from 128 KiB on */
#define ARENA_MIN_PIECE 64

struct structure {
	_Alignas(16) unsigned char root[FARMEM_ROOT_BYTES];
	const struct farmem_plugin *plugin;
	uint64_t bins[ARENA_BINS]; /* the first free block of each size, or 0 */
};

/* engine_arena.c. These use @op's load and store, and so are undone along with it. */
void arena_add(struct farmem_operation *op, uint64_t *bins, uint64_t address, uint64_t size);
/* Returns 0 if there is no room. */
uint64_t arena_alloc(struct farmem_operation *op, uint64_t *bins, size_t size);
/* Returns false if @block is evidently not in use. */
bool arena_free(struct farmem_operation *op, uint64_t *bins, uint64_t block);

#endif
