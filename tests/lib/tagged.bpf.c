// SPDX-License-Identifier: GPL-2.0
/* Evicts the pages with the tag 200 before all others. */
#include <farmem/rank.h>

static __always_inline u32 coldness(struct farmem_page *page)
{
	return page->mark == (FARMEM_MARK_TAG | 200 << FARMEM_TAG_SHIFT) ? 1000 : 0;
}

FARMEM_RANKED_POLICY("Goes by a program's tags", .coldness = coldness);
