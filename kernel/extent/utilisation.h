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
	FARMEM_THP_MEASURING, /* being measured; we PTE-mapped it */
	FARMEM_THP_MEASURING_FOREIGN, /* being measured; Linux PTE-mapped or split it */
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
	bool even; /* @nr_used is at least 7/8 of the page, and it has not come back since */
};

/* What one scan finds of the huge pages. */
struct farmem_thp_tally {
	/* The scanner sets these three first. */
	bool wanted; /* their idle parts could be evicted */
	bool node_in_use; /* the last scan found pages in use on the node */
	long samples; /* how many more huge pages may be measured as a sample */

	unsigned long intact;
	unsigned long measuring;
	unsigned long measured;
	unsigned long unused; /* parts of those measured */
};

/**
 * farmem_goes_whole() - test whether a huge page is to move whole
 * @att: the attachment
 * @record: the extent's record, or NULL
 *
 * Context: Any context.
 * Return: True if the granularity is 2M, or is auto and the page measured even. Always false with a
 * node, which takes only small pages, or with a very small budget.
 */
bool farmem_goes_whole(const struct farmem_attachment *att, const struct farmem_record *record);

/**
 * farmem_utilisation_owes_collapse() - test whether the module must collapse a huge page
 * @record: the extent's record
 *
 * Context: Under RCU or the walk lock, which keeps the record alive.
 * Return: True if the module has left the page PTE-mapped.
 */
bool farmem_utilisation_owes_collapse(const struct farmem_record *record);

/**
 * farmem_utilisation_note() - add a walk's accessed bits to the measurement
 * @walk: the walk
 *
 * A PTE-mapped huge page that is to move whole is shown to the policy with one accessed bit.
 *
 * Context: In a walk, once its bitmaps are read.
 */
void farmem_utilisation_note(struct farmem_walk *walk);

/**
 * farmem_utilisation_isolated() - note that farmem_thp_isolate() has PTE-mapped a page
 * @record: the extent's record
 *
 * If the eviction then fails, the module owes the collapse.
 *
 * Context: In a walk, so under the walk lock and the mmap lock.
 */
void farmem_utilisation_isolated(struct farmem_record *record);

/**
 * farmem_utilisation_restored() - note that a huge page has come back whole, PTE-mapped
 * @att: the attachment
 * @record: the extent's record
 *
 * Unless the granularity is 2M, the page must measure even again before it next moves whole. A
 * program that now uses little of it then does not move all of it twice.
 *
 * Context: Under RCU.
 */
void farmem_utilisation_restored(struct farmem_attachment *att, struct farmem_record *record);

/**
 * farmem_utilisation_judge() - begin or end the measurement of a huge page, and count it
 * @tally: the scan's tally
 * @walk: the walk
 *
 * Context: In a scan's walk, after the policy has chosen. May sleep.
 * Return: True if the caller is to collapse the page once the walk has ended.
 */
bool farmem_utilisation_judge(struct farmem_thp_tally *tally, struct farmem_walk *walk);

/**
 * farmem_utilisation_collapse() - try once to collapse a PTE-mapped huge page
 * @space: the space
 * @record: the extent's record
 * @address: the extent's first address
 *
 * Context: May sleep. Outside any walk. Only the scanner removes records, so the caller must be the
 * scanner, or have stopped it.
 * Return: True if the page was collapsed, or the process has exited.
 */
bool farmem_utilisation_collapse(struct farmem_space *space, struct farmem_record *record,
				 unsigned long address);

/**
 * farmem_utilisation_collapse_all() - collapse the huge pages that the module left PTE-mapped
 * @space: the space
 *
 * It retries a few times, and leaves the pages that still fail.
 *
 * Context: As farmem_utilisation_collapse(). May sleep.
 */
void farmem_utilisation_collapse_all(struct farmem_space *space);

#endif
