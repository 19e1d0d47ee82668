// SPDX-License-Identifier: GPL-2.0
/*
 * First in, first out, as in Mage: pages leave in the order in which they came.
 *
 * Good: streams and uniform access, where use says nothing about the future.
 * Bad: any hot set, which is evicted as often as everything else.
 */
#include <farmem/rank.h>

static u32 looks_local(struct farmem_page *page)
{
	if (page->arrived)
		page->state = 0;
	else if (page->state < FARMEM_STATE_MASK)
		page->state++;
	return page->state;
}

FARMEM_RANKED_POLICY("First in, first out", .coldness = looks_local);
