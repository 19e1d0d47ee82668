/* SPDX-License-Identifier: GPL-2.0 */
/* The mappings that a recording has met, each as it was last described. */
#ifndef FARMEMCTL_MAPPINGS_H
#define FARMEMCTL_MAPPINGS_H

#include <stdbool.h>
#include <stdint.h>

#include "kernel/uapi/farmem.h"

/* A zeroed one is empty. */
struct mappings {
	void *tree;
};

/* Replaces those that it overlaps. Returns false if it was known already. */
bool mappings_add(struct mappings *mappings, uint32_t pid, const struct farmem_mapping_info *info);

/* NULL if none has @address. */
const struct farmem_mapping_info *mappings_find(const struct mappings *mappings, uint32_t pid,
						uint64_t address);

void mappings_free(struct mappings *mappings);

#endif
