/* SPDX-License-Identifier: GPL-2.0 */
/* Whether a huge page moves whole or in parts, by the setting or by how much of it is used. */
#ifndef FARMEM_UTILISATION_H
#define FARMEM_UTILISATION_H

#include <linux/bitmap.h>

#include "bpf/farmem_abi.h"

struct farmem_attachment;
struct farmem_record;
struct farmem_space;
struct farmem_walk;

/* Whoever has PTE-mapped a huge page owes its collapse. */
enum farmem_thp_state {
	FARMEM_THP_IDLE,
	FARMEM_THP_MEASURING, /* its use, and we have PTE-mapped it */
	FARMEM_THP_MEASURING_FOREIGN, /* its use, and Linux has PTE-mapped or split it */
	FARMEM_THP_PTE_MAPPED, /* by us, and not being measured */
	FARMEM_THP_RECOLLAPSED, /* by khugepaged, which would only do so again */
};

/* In the record of an extent that is, or was, a huge page. Only utilisation.c writes it. */
struct farmem_utilisation {
	DECLARE_BITMAP(used, FARMEM_EXTENT_PAGES); /* during the measurement */
	u32 scan; /* at which the last measurement began; 0 if none has */
	u16 since; /* the same, in ticks */
	u16 nr_used; /* in the last measurement that saw any use; 0 if none has */
	enum farmem_thp_state state;
	bool even; /* that was nearly all of it, and it has not come back from far since */
};

/* What one scan finds of the huge pages. */
struct farmem_thp_tally {
	/* The scanner sets these three first. */
	bool wanted; /* their idle parts could be evicted */
	bool node_in_use; /* the last scan found pages in use on the node */
	long samples; /* that may still be measured though they are not wanted */

	unsigned long intact;
	unsigned long measuring;
	unsigned long measured;
	unsigned long unused; /* parts of those measured */
};

bool farmem_goes_whole(const struct farmem_attachment *att, const struct farmem_record *record);
bool farmem_utilisation_owes_collapse(const struct farmem_record *record);
void farmem_utilisation_note(struct farmem_walk *walk);
void farmem_utilisation_isolated(struct farmem_record *record);
void farmem_utilisation_restored(struct farmem_attachment *att, struct farmem_record *record);

bool farmem_utilisation_judge(struct farmem_thp_tally *tally, struct farmem_walk *walk);
bool farmem_utilisation_collapse(struct farmem_space *space, struct farmem_record *record,
				 unsigned long address);
void farmem_utilisation_collapse_all(struct farmem_space *space);

#endif
