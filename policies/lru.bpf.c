// SPDX-License-Identifier: GPL-2.0
/*
 * Least recently used.
 * Good: a working set that fits and drifts, or changes all at once.
 * Bad: a scan flushes the hot set, and a loop larger than memory never hits.
 */
#include <farmem/rank.h>

static u32 looks_idle(struct farmem_page *page)
{
	if (page->accessed || page->arrived)
		page->state = 1;
	else if (!page->state)
		page->state = 1 + farmem_idle_looks(page);
	else if (page->state < FARMEM_STATE_MASK)
		page->state++;
	return page->state;
}

FARMEM_RANKED_POLICY("Least recently used", .coldness = looks_idle);
