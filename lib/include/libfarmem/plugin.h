/* SPDX-License-Identifier: MIT */
/*
 * Code that runs at the store. A plug-in is a shared object that defines
 *
 *	const struct farmem_plugin farmem_plugin = {
 *		.size = sizeof(struct farmem_plugin), .name = "example", .run = run,
 *	};
 *
 * and lies in the directory that farmemd's --plugins names. It needs no library.
 * Clients choose it by name, and it offers any of these:
 *
 *	hook		the client calls	to
 *	run		farmem_array_call()	read or change one array, in order
 *	scan		farmem_array_scan()	read several arrays side by side
 *	operate		farmem_structure_call()	use a structure that lives at the store
 *
 * No hook may block. The hooks of one heap run one at a time, but those of
 * different heaps run at once. In farmemd they have at least 256 KiB of stack; for
 * a file, they run on the stack of whichever thread or task is using the heap.
 * The client chooses everything that a hook is given: check it before relying on it.
 */
#ifndef LIBFARMEM_PLUGIN_H
#define LIBFARMEM_PLUGIN_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

struct farmem_call {
	size_t size; /* of this structure, which may grow */
	void *elements; /* the next piece of the range, aligned to 16 bytes */
	size_t count;
	size_t element_size;
	void *state; /* from the client, through each piece, and back; aligned likewise */
	size_t state_size;
};

struct farmem_column {
	const void *elements; /* aligned for any type of this size, up to 16 bytes */
	size_t element_size;
};

struct farmem_scan {
	size_t size; /* of this structure, which may grow */
	const struct farmem_column *columns; /* the next piece of each array */
	size_t nr_columns;
	size_t count; /* of elements in each */
	const void *request; /* aligned to 16 bytes */
	size_t request_size;
	void *result; /* aligned likewise; zeros before a part's first piece */
	size_t result_size;
};

#define FARMEM_ROOT_BYTES 256
#define FARMEM_MAX_ALLOC 65536

/*
 * One operation on a structure. The structure is its root, and the blocks that it
 * has allocated in the client's part of the store. A block has an address there,
 * which is never 0, and is reached only through @load and @store. The client can
 * overwrite blocks, so check a size or an index that comes from one.
 *
 * An operation takes effect whole or not at all. The four functions therefore
 * return no errors. After one has failed, @load gives zeros, @alloc gives 0 and
 * the others do nothing; when the hook returns, all that it did to the root and
 * the blocks is undone. If memory ran short, the client adds some and asks again.
 *
 * An operation may load, store and allocate 1 MiB in all, where a store counts
 * twice and no access for less than 64 bytes. It may store 64 KiB, where each
 * store counts for 16 bytes more, and an @alloc or a @free for up to 256.
 */
struct farmem_operation {
	size_t size; /* of this structure, which may grow */
	unsigned int code; /* from 0 to 255, and the plug-in's to define */
	void *root; /* FARMEM_ROOT_BYTES, aligned to 16; zeros at first, and safe from the client */
	const void *request; /* not aligned */
	size_t request_size;
	void *reply; /* not aligned */
	size_t reply_room;
	size_t reply_size; /* 0, until the hook says how many bytes it has filled in */

	void (*load)(struct farmem_operation *op, uint64_t address, void *bytes, size_t size);
	void (*store)(struct farmem_operation *op, uint64_t address, const void *bytes,
		      size_t size);
	/* Up to FARMEM_MAX_ALLOC bytes, which are not cleared. */
	uint64_t (*alloc)(struct farmem_operation *op, size_t size);
	void (*free)(struct farmem_operation *op, uint64_t address);
};

/* What @run changes in its elements is kept. */
#define FARMEM_PLUGIN_WRITES 1U
/* Without this, calls of @run take turns, even those of different heaps. */
#define FARMEM_PLUGIN_CONCURRENT 2U

struct farmem_plugin {
	size_t size;
	const char *name; /* at most 31 characters; those that start with "farmem." are taken */
	unsigned int flags;

	/* These are called for each piece, in order. Anything but 0 ends the call with an error. */
	int (*run)(const struct farmem_call *call);
	int (*scan)(const struct farmem_scan *scan);

	/*
	 * Returns 0, or else a negative errno, which undoes the operation. The client
	 * gets ENOENT and EINVAL as they are, and ECANCELED for any other.
	 */
	int (*operate)(struct farmem_operation *op);
	/* Optional. A structure's first operation, which has code 0 and no room for a reply. */
	int (*construct)(struct farmem_operation *op);
	/*
	 * Optional, since the blocks are freed without it. It follows each @construct
	 * that returned 0: when that is undone, when the client frees the structure,
	 * or when its heap ends, however that happens.
	 */
	void (*destroy)(void *root);
};

extern const struct farmem_plugin farmem_plugin;

#ifdef __cplusplus
}
#endif

#endif
