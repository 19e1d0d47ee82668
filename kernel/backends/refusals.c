// SPDX-License-Identifier: GPL-2.0
/*
 * A refusal is a fingerprint of the page's contents, kept under its frame number. So it lapses by
 * itself when the page is rewritten or the frame is reused, and nobody has to report either.
 */
#include <linux/hash.h>

#include "backends/zram.h"

#define TABLE_ENTRIES (PAGE_SIZE / sizeof(u16))
/* A quarter of a refused page must change before it compresses, which should hit a sampled word. */
#define SAMPLED_WORDS 8
#define GFP_TABLE (GFP_NOWAIT | __GFP_NOMEMALLOC)

/* Never 0, which is what an entry starts as. */
static u16 fingerprint(struct page *page)
{
	const u64 *words = page_address(page);
	u64 sum = 0;

	for (int i = 0; i < SAMPLED_WORDS; i++)
		sum = (sum + READ_ONCE(words[i * PAGE_SIZE / sizeof(u64) / SAMPLED_WORDS])) *
		      GOLDEN_RATIO_64;
	return sum >> 48 ?: 1;
}

static u16 *add_table(struct farmem_refusals *refusals, unsigned long index)
{
	u16 *table = (u16 *)get_zeroed_page(GFP_TABLE);

	if (table && !xa_insert(&refusals->tables, index, table, GFP_TABLE))
		atomic_long_inc(&refusals->nr_tables);
	else
		free_page((unsigned long)table);
	return xa_load(&refusals->tables, index);
}

/* If the table cannot be allocated, the only harm is that the page is compressed again. */
void farmem_refusals_add(struct farmem_refusals *refusals, struct page *page)
{
	unsigned long index = page_to_pfn(page) / TABLE_ENTRIES;
	u16 *table = xa_load(&refusals->tables, index) ?: add_table(refusals, index);

	if (table)
		WRITE_ONCE(table[page_to_pfn(page) % TABLE_ENTRIES], fingerprint(page));
}

bool farmem_refusals_have(struct farmem_refusals *refusals, struct page *page)
{
	u16 *table = xa_load(&refusals->tables, page_to_pfn(page) / TABLE_ENTRIES);
	u16 noted = table ? READ_ONCE(table[page_to_pfn(page) % TABLE_ENTRIES]) : 0;

	return noted && noted == fingerprint(page);
}

void farmem_refusals_destroy(struct farmem_refusals *refusals)
{
	unsigned long index;
	u16 *table;

	xa_for_each(&refusals->tables, index, table)
		free_page((unsigned long)table);
	xa_destroy(&refusals->tables);
}
