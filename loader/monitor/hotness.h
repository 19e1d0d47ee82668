/* SPDX-License-Identifier: GPL-2.0 */
/* The hotness map, which we make and pin, and which the module fills. */
#ifndef FARMEMCTL_HOTNESS_H
#define FARMEMCTL_HOTNESS_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "kernel/uapi/farmem.h"

#define EXTENT_BYTES (2ULL << 20)

struct extent {
	struct farmem_hotness_key key;
	struct farmem_hotness heat;
	__u16 tier_pages[FARMEM_MAX_BACKENDS]; /* far ones, in the order of the status's tiers */
};

/* Returns a descriptor of the pinned map. */
int hotness_create(uint64_t cgroup_id);

bool hotness_is_pinned(uint64_t cgroup_id);

/* Sorted by process, then address. @extents is the caller's to free, even after a failure. */
int hotness_read(uint64_t cgroup_id, struct extent **extents, size_t *nr);

#endif
