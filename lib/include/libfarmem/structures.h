/* SPDX-License-Identifier: MIT */
/*
 * Structures that live at the store, which follows their pointers itself, so that
 * an operation takes one round trip. They use none of the local budget. Any number
 * of threads and tasks may share one. An operation takes effect whole, once, or not at all.
 * Errors are as in objects.h, and also:
 *
 *	ENOENT		there is no such key
 *	EMSGSIZE	a value is larger than the room for it
 *	EOPNOTSUPP	the store has no such plug-in, or the server is too old
 *	ECANCELED	the plug-in gave up
 *	E2BIG		the operation passed a limit in plugin.h
 *	EFAULT		the plug-in used an address that is not the heap's
 */
#ifndef LIBFARMEM_STRUCTURES_H
#define LIBFARMEM_STRUCTURES_H

#include "objects.h"

#ifdef __cplusplus
extern "C" {
#endif

#define FARMEM_MAX_MESSAGE 65536 /* a request to a structure, or its reply */

/* One that a plug-in defines; see plugin.h. A heap has up to 4,096, its maps included. */
struct farmem_structure;

/* @request goes to the plug-in's construct hook. */
struct farmem_structure *farmem_structure_new(struct farmem_thread *thread, const char *plugin,
					      const void *request, size_t request_size);
/* Until this, the memory that the structure frees is reused only by itself. */
void farmem_structure_free(struct farmem_thread *thread, struct farmem_structure *structure);

/*
 * @reply_size gives the room at @reply, and is set to the size of the reply. Both
 * may be NULL. The less room calls ask for, the more of them share a round trip.
 */
int farmem_structure_call(struct farmem_thread *thread, struct farmem_structure *structure,
			  unsigned int code, const void *request, size_t request_size, void *reply,
			  size_t *reply_size);

/*
 * An ordered map, which every store has. A key has 0 to FARMEM_MAP_MAX_KEY bytes,
 * and a value 0 to FARMEM_MAX_OBJECT. Keys are in the order of memcmp(), and one
 * that starts another comes before it. So write numbers big-endian.
 */
struct farmem_map;

#define FARMEM_MAP_MAX_KEY 1024

struct farmem_map *farmem_map_new(struct farmem_thread *thread);
void farmem_map_free(struct farmem_thread *thread, struct farmem_map *map);
size_t farmem_map_length(const struct farmem_map *map);
int farmem_map_put(struct farmem_thread *thread, struct farmem_map *map, const void *key,
		   size_t key_size, const void *value, size_t value_size);
/* @value_size gives the room at @value, and is set to the value's size, with EMSGSIZE too. */
int farmem_map_get(struct farmem_thread *thread, struct farmem_map *map, const void *key,
		   size_t key_size, void *value, size_t *value_size);
int farmem_map_delete(struct farmem_thread *thread, struct farmem_map *map, const void *key,
		      size_t key_size);

/* The keys that are at least @from and below @to. All zeros is the whole map, going up. */
struct farmem_range {
	const void *from;
	size_t from_size;
	const void *to; /* NULL for no upper bound */
	size_t to_size;
	size_t limit; /* the most entries to visit, or 0 for all */
	unsigned int flags;
};

#define FARMEM_REVERSE 4U /* from the greatest key down */

/* @key and @value are not aligned, and are good until this returns. It may change the map. */
typedef int farmem_visitor(void *context, const void *key, size_t key_size, const void *value,
			   size_t value_size);

/*
 * Visits entries in order until @visit returns anything but 0, and returns that.
 * Each round trip brings up to 2,048 entries or 64 KiB, as they are at one moment.
 * An entry that is in the map throughout is visited exactly once.
 */
int farmem_map_range(struct farmem_thread *thread, struct farmem_map *map,
		     const struct farmem_range *range, farmem_visitor *visit, void *context);

#ifdef __cplusplus
}
#endif

#endif
