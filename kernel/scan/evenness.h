/* SPDX-License-Identifier: GPL-2.0 */
/* Whether a huge page moves whole or in parts, by the setting or by how evenly it is used. */
#ifndef FARMEM_EVENNESS_H
#define FARMEM_EVENNESS_H

#include <linux/bitmap.h>

#include "bpf/farmem_abi.h"

struct farmem_attachment;
struct farmem_look;
struct farmem_record;
struct farmem_space;

/* In the record of an extent that is, or was, a huge page. */
struct farmem_evenness {
	DECLARE_BITMAP(used, FARMEM_EXTENT_PAGES); /* during the watch */
	u32 watched; /* the scan at which the last watch began; 0 if none has */
	u16 since; /* the same, in ticks */
	u16 nr_used; /* in the last watch that saw any use; 0 if none has */
	bool watching;
	bool even;
	bool opened; /* by us, who owe the join */
	bool collapsed; /* khugepaged undid that */
};

/* What one scan finds of the huge pages. */
struct farmem_huge_tally {
	bool wanted; /* their idle parts could be evicted */
	long samples; /* that may still be opened though they are not */
	unsigned long intact;
	unsigned long watching;
	unsigned long measured;
	unsigned long unused; /* parts of those measured */
};

bool farmem_goes_whole(const struct farmem_attachment *att, const struct farmem_record *record);
void farmem_evenness_note(struct farmem_look *look);
void farmem_evenness_restored(struct farmem_attachment *att, struct farmem_record *record);

void farmem_evenness_begin(struct farmem_attachment *att, struct farmem_huge_tally *tally);
bool farmem_evenness_extent(struct farmem_huge_tally *tally, struct farmem_look *look);
bool farmem_evenness_join(struct farmem_space *space, struct farmem_record *record,
			  unsigned long address);
void farmem_evenness_join_all(struct farmem_space *space);

#endif
