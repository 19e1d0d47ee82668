// SPDX-License-Identifier: GPL-2.0
#include "loader/trace/extent_table.h"

#include <string.h>

#include "loader/base/report.h"

#define FIRST_SIZE 64

static void grow(struct extent_table *table)
{
	struct extent_key *old __free = table->keys;
	uint32_t old_size = table->size;

	table->size = old_size ? 2 * old_size : FIRST_SIZE;
	table->keys = allocated(calloc(table->size, sizeof(*table->keys)));
	for (uint32_t i = 0; i < old_size; i++)
		if (old[i].number)
			*extent_table_probe(table, old[i].pid, old[i].address) = old[i];
}

uint32_t extent_table_add(struct extent_table *table, uint32_t pid, uint64_t address, void *array,
			  uint64_t item_size)
{
	char **items = array;

	if (table->nr == MAX_EXTENTS) {
		record_failure(
			EXIT_FAILED,
			"the trace has pages in more than %u stretches of 2 MiB; cut it down",
			MAX_EXTENTS);
		return NO_EXTENT;
	}
	if (table->nr == table->size / 2) {
		grow(table);
		*items = allocated(reallocarray(*items, table->size / 2, item_size));
	}
	memset(*items + table->nr * item_size, 0, item_size);
	*extent_table_probe(table, pid, address) =
		(struct extent_key){ address & -EXTENT_BYTES, pid, table->nr + 1 };
	return table->nr++;
}
