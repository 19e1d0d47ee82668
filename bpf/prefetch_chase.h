/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Follows the pointers in the pages that arrive. A policy calls farmem_chase_fault() at each fault
 * and farmem_chase_arrived() at each arrival. The other names here begin with chase_ or CHASE_.
 *
 * A fault gives its page a credit of so many pages. When a page with credit arrives, the words of
 * its node that point into far pages are fetched, and those pages share what is left of the credit.
 * So one fault goes a long way down a list, or a few levels down a tree, and a cycle cannot run on.
 *
 * A node that has arrived will not fault, and cannot be read again. So if its credit does not cover
 * its children, they are remembered, and a fault on one of them fetches the others.
 */
#ifndef FARMEM_PREFETCH_CHASE_H
#define FARMEM_PREFETCH_CHASE_H

#include "prefetch.h"

#define CHASE_LEADS 8192
#define CHASE_FAMILIES 256
/* Pointers that are followed out of one node. */
#define CHASE_WIDTH 32
/* A fault may be on any field of its node, which is taken to begin with that cache line. */
#define CHASE_NODE_ALIGN 64
/* Programs have nothing below 4 MiB, so a smaller word is a number. */
#define CHASE_LOWEST_ADDRESS (1ULL << 22)
#define CHASE_HIGHEST_ADDRESS (1ULL << 47)
/* In a small cgroup, a full credit would push out what it is fetched for. */
#define CHASE_BUDGET_SHARE 16
#define CHASE_BACKOFF_ORDER 6

FARMEM_PARAM(u32, reach, 64, 0, 1024, "the most pages that are fetched for one fault");
FARMEM_PARAM(u32, node_bytes, 256, 8, 4096, "how far into a node pointers are looked for");
FARMEM_COUNTER(pointers_followed);

/* A page that something points to. It is one word, so that threads need no lock. */
union chase_lead {
	struct {
		u64 tag : 32; /* tells apart the pages that share its place; 0 for none */
		u64 offset : 9; /* of the node in the page, in words */
		u64 credit : 11;
		u64 put_off : 1; /* it has not been asked for, and is in @family */
		u64 family : 11;
	};
	u64 word;
};

/* The far nodes that one node points to. */
struct chase_family {
	u64 nr;
	u64 nodes[CHASE_WIDTH];
};

static u64 chase_leads[CHASE_LEADS];
/* The latest that were put off. A race for one costs a useless prefetch, and nothing else. */
static struct chase_family chase_families[CHASE_FAMILIES];
u32 chase_next_family;
struct farmem_backoff chase_backoff;

static __always_inline u32 chase_tag(u32 pid, u64 address)
{
	return farmem_hash((address >> FARMEM_PAGE_SHIFT) ^ (u64)pid << 36) | 1U << 31;
}

static __always_inline void chase_put_lead(u32 pid, u64 node, union chase_lead lead)
{
	lead.tag = chase_tag(pid, node);
	lead.offset = node / sizeof(u64);
	FARMEM_AT(chase_leads, lead.tag) = lead.word;
}

/* Gives each of a family the lead @word, with its own tag and offset. */
FARMEM_FUNCTION s32 chase_put_leads(u32 pid, struct chase_family *family, u64 word)
{
	if (!family)
		return 0;
	farmem_for(i, CHASE_WIDTH) {
		if (i >= family->nr)
			break;
		chase_put_lead(pid, FARMEM_AT(family->nodes, i),
			       (union chase_lead){ .word = word });
	}
	return 0;
}

/* The result is all zeros if the page has none. */
static __always_inline union chase_lead chase_take_lead(u32 pid, u64 address)
{
	u32 tag = chase_tag(pid, address);
	union chase_lead lead = { .word = FARMEM_AT(chase_leads, tag) };

	if (lead.tag != tag)
		return (union chase_lead){};
	FARMEM_AT(chase_leads, tag) = 0;
	return lead;
}

/* A newer family may have taken the place of the one that a lead names. */
FARMEM_FUNCTION s32 chase_has_member(struct chase_family *family, u64 address)
{
	if (!family)
		return 0;
	farmem_for(i, CHASE_WIDTH) {
		if (i >= family->nr)
			break;
		if (!((FARMEM_AT(family->nodes, i) ^ address) >> FARMEM_PAGE_SHIFT))
			return 1;
	}
	return 0;
}

/* Fetches a family and shares out the rest of @credit. Returns false if that does not cover it. */
static __always_inline bool chase_fetch(struct farmem_group *group, u32 pid,
					struct chase_family *family, u64 credit)
{
	u64 nr = family->nr, size = farmem_opaque(nr * sizeof(*family->nodes));
	union chase_lead lead = {};

	if (!nr || nr > credit || size > sizeof(family->nodes))
		return false;
	lead.credit = (credit - nr) / nr;
	chase_put_leads(pid, family, lead.word);
	farmem_count(pointers_followed, nr);
	farmem_prefetch_pages(group, pid, family->nodes, size);
	return true;
}

static __always_inline void chase_put_off(u32 pid, struct chase_family *family)
{
	union chase_lead lead = { .put_off = true, .family = chase_next_family++ % CHASE_FAMILIES };

	FARMEM_AT(chase_families, lead.family) = *family;
	chase_put_leads(pid, family, lead.word);
}

static __always_inline bool chase_may_point(u64 word)
{
	return word >= CHASE_LOWEST_ADDRESS && word < CHASE_HIGHEST_ADDRESS &&
	       !(word % sizeof(u64));
}

/* A thread that catches up with the chain renews its credit, since that is a fault too. */
static __always_inline void farmem_chase_fault(struct farmem_group *group,
					       struct farmem_fault *fault)
{
	u64 share = farmem_backoff_update(&chase_backoff, group, CHASE_BACKOFF_ORDER);
	u64 credit = farmem_min(param_reach * share >> CHASE_BACKOFF_ORDER,
				group->budget / CHASE_BUDGET_SHARE);
	union chase_lead lead = chase_take_lead(fault->pid, fault->address);
	struct chase_family *family = &FARMEM_AT(chase_families, lead.family);

	if (param_prefetch == PREFETCH_NONE || !credit)
		return;
	if (lead.put_off && chase_has_member(family, fault->address) &&
	    chase_fetch(group, fault->pid, family, credit))
		return;
	chase_put_lead(fault->pid, fault->address & -CHASE_NODE_ALIGN,
		       (union chase_lead){ .credit = credit });
}

static __always_inline void farmem_chase_arrived(struct farmem_group *group,
						 struct farmem_arrival *arrival)
{
	union chase_lead lead = chase_take_lead(arrival->pid, arrival->address);
	u64 words = farmem_min(param_node_bytes / sizeof(u64), FARMEM_PAGE_WORDS - lead.offset);
	struct chase_family family = { .nr = farmem_zero };
	const u64 *page = farmem_contents(arrival);
	u64 last = arrival->address;

	if (!page || !lead.tag || lead.put_off)
		return;
	farmem_for(i, FARMEM_PAGE_WORDS) {
		u64 word = page[farmem_index(lead.offset + i, FARMEM_PAGE_WORDS)];

		if (i >= words || family.nr == CHASE_WIDTH)
			break;
		if (!chase_may_point(word) || !((word ^ last) >> FARMEM_PAGE_SHIFT) ||
		    !farmem_is_far(group, arrival->pid, word))
			continue;
		FARMEM_AT(family.nodes, family.nr) = last = word;
		family.nr = farmem_opaque(family.nr + 1);
	}
	/* An only child has no others to fetch. */
	if (!chase_fetch(group, arrival->pid, &family, lead.credit) && family.nr > 1)
		chase_put_off(arrival->pid, &family);
}

#endif
