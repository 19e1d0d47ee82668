// SPDX-License-Identifier: GPL-2.0
/* Belady's optimum: evict the page whose next use is furthest off. */
#include "belady.h"

#include <err.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>

#define NEVER SIZE_MAX

static void *zeroed(size_t count, size_t size)
{
	void *array = calloc(count, size);

	if (!array)
		err(1, "calloc");
	return array;
}

static size_t *next_uses(const size_t *accesses, size_t count, size_t pages)
{
	size_t *next = zeroed(count, sizeof(*next));
	size_t *upcoming = zeroed(pages, sizeof(*upcoming));

	for (size_t i = count; i--;) {
		next[i] = upcoming[accesses[i]] ?: NEVER;
		upcoming[accesses[i]] = i;
	}
	free(upcoming);
	return next;
}

/* A tournament: leaf @pages + p has page p's next use, or 0 while it is far. */
static void set_next_use(size_t *tree, size_t pages, size_t page, size_t use)
{
	size_t node = pages + page;

	for (tree[node] = use; node /= 2;)
		tree[node] =
			tree[2 * node] > tree[2 * node + 1] ? tree[2 * node] : tree[2 * node + 1];
}

static size_t furthest(const size_t *tree, size_t pages)
{
	size_t node = 1;

	while (node < pages)
		node = 2 * node + (tree[2 * node] != tree[node]);
	return node - pages;
}

size_t belady_reads(const size_t *accesses, size_t count, size_t pages, size_t frames)
{
	size_t *next = next_uses(accesses, count, pages);
	size_t *tree = zeroed(2 * pages, sizeof(*tree));
	bool *seen = zeroed(pages, sizeof(*seen));
	size_t reads = 0;

	for (size_t i = 0; i < count; i++) {
		size_t page = accesses[i];

		if (!tree[pages + page]) {
			reads += seen[page];
			if (frames)
				frames--;
			else
				set_next_use(tree, pages, furthest(tree, pages), 0);
		}
		seen[page] = true;
		set_next_use(tree, pages, page, next[i]);
	}
	free(seen);
	free(tree);
	free(next);
	return reads;
}
