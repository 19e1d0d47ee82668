/* SPDX-License-Identifier: GPL-2.0 */
/* BPF maps for one CPU. Values are in the sandbox; keys and links are out of the code's reach. */
#ifndef FARMEMCTL_MAPS_H
#define FARMEMCTL_MAPS_H

#include "loader/sandbox/object.h"

int maps_create(struct object *object);
void maps_free(struct object *object);

/* What BPF code holds in place of a pointer to the map. If it is of no use, sets @missing. */
uint64_t map_handle(const struct object *object, const char *name, char **missing);

/* The helpers of the same names. */
void *map_lookup_elem(uint64_t handle, uint64_t key);
long map_update_elem(uint64_t handle, uint64_t key, uint64_t value, uint64_t flags);
long map_delete_elem(uint64_t handle, uint64_t key);
long map_push_elem(uint64_t handle, uint64_t value, uint64_t flags);
long map_pop_elem(uint64_t handle, uint64_t value);
long map_peek_elem(uint64_t handle, uint64_t value);
long for_each_map_elem(uint64_t handle, uint64_t callback, uint64_t context);
void *ringbuf_reserve(uint64_t handle, uint64_t size);

/* For a callback: the key of the value that @inside points into, and that value. */
void map_find_owner(struct object *object, uint64_t handle, uint64_t inside, uint64_t *key,
		    uint64_t *value);

#endif
