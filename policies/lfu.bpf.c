// SPDX-License-Identifier: GPL-2.0
/*
 * Least frequently used, over about the last 64 looks at which the page was local.
 * Good: steady, skewed popularity, and scans.
 * Bad: after a change of phase, the old favourites linger.
 */
#include <farmem/rank.h>

#define ONE_USE 1024

static u32 rarity(struct farmem_page *page)
{
	page->state -= (page->state + 63) / 64;
	page->state += page->accessed ? ONE_USE : 0;
	return 1024 * ONE_USE / (page->state + 1);
}

FARMEM_RANKED_POLICY("Least frequently used, with ageing", .coldness = rarity);
