// SPDX-License-Identifier: GPL-2.0
#include "loader/trace/mappings.h"

#include <search.h>
#include <string.h>

#include "loader/base/util.h"

struct mapping {
	uint32_t pid;
	struct farmem_mapping_info info;
};

/* Two that overlap are equal. No two in the tree do. */
static int compare(const void *first, const void *second)
{
	const struct mapping *a = first, *b = second;

	if (a->pid != b->pid)
		return a->pid < b->pid ? -1 : 1;
	return (a->info.start >= b->info.end) - (a->info.end <= b->info.start);
}

static struct mapping *find(const struct mappings *mappings, const struct mapping *key)
{
	struct mapping **found = tfind(key, &mappings->tree, compare);

	return found ? *found : NULL;
}

bool mappings_add(struct mappings *mappings, uint32_t pid, const struct farmem_mapping_info *info)
{
	const struct mapping key = { pid, *info };
	struct mapping *mapping = find(mappings, &key);

	if (info->start >= info->end || (mapping && !memcmp(&mapping->info, info, sizeof(*info))))
		return false;
	for (; mapping; mapping = find(mappings, &key)) {
		tdelete(mapping, &mappings->tree, compare);
		free(mapping);
	}
	mapping = allocated(malloc(sizeof(*mapping)));
	*mapping = key;
	allocated(tsearch(mapping, &mappings->tree, compare));
	return true;
}

const struct farmem_mapping_info *mappings_find(const struct mappings *mappings, uint32_t pid,
						uint64_t address)
{
	const struct mapping *mapping =
		find(mappings, &(struct mapping){ pid, { .start = address, .end = address + 1 } });

	return mapping ? &mapping->info : NULL;
}

void mappings_free(struct mappings *mappings)
{
	tdestroy(mappings->tree, free);
}
