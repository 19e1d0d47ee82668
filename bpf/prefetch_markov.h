/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Learns which fault follows which, and fetches along that chain ahead of the thread. A policy
 * calls farmem_markov_fault() at each fault. The other names here begin with markov_ or MARKOV_.
 */
#ifndef FARMEM_PREFETCH_MARKOV_H
#define FARMEM_PREFETCH_MARKOV_H

#include "prefetch.h"

#define MARKOV_LINKS (1 << 19)
#define MARKOV_PAGE_BITS 44
#define MARKOV_PAGE_MASK ((1ULL << MARKOV_PAGE_BITS) - 1)
#define MARKOV_STRAYED (1ULL << MARKOV_PAGE_BITS)
#define MARKOV_TAG_SHIFT (MARKOV_PAGE_BITS + 1)
#define MARKOV_THREADS 64
#define MARKOV_FIRST_WINDOW 4
#define MARKOV_MAX_WINDOW 512
#define MARKOV_MAX_LISTED FARMEM_MAX_PREFETCH_LIST
/* In a small cgroup, a full window would push out what it is fetched for. */
#define MARKOV_BUDGET_SHARE 16
/* Local pages do not fault: a thread may step over so many, and over two windows more. */
#define MARKOV_SLACK 16
/* The order has changed after so many strays in a row, and half a window more. */
#define MARKOV_MAX_STRAYS 8
/* The thread has jumped to another part of the chain once so many strays have followed that. */
#define MARKOV_MAX_TRAIL 3

/*
 * A link has the next page in its low bits, and above them a tag that tells apart the pages
 * that share its place. It is one word, so that threads need no lock.
 *
 * A stray is a fault on a page that has a link, but is not on the thread's way. MARKOV_STRAYED is
 * set from then until the page is next asked for.
 */
static u64 markov_links[MARKOV_LINKS];

/* Threads that share a slot take it from each other, which costs prefetches and nothing else. */
struct markov_walker {
	u32 pid;
	u32 tid;
	u64 page; /* of the latest fault that was not a stray */
	u64 tip; /* the last page that has been asked for, or else @page */
	s32 ahead; /* links from @page to @tip */
	s32 window; /* 0 while the chain is being learnt */
	u32 strays; /* since the latest fault that was predicted */
	u32 trail; /* strays in a row that the chain has led to from the one before */
	u64 stray; /* the latest */
	u32 listed;
	u64 addresses[MARKOV_MAX_LISTED];
};

static struct markov_walker markov_walkers[MARKOV_THREADS];

/* Neighbours have the same tag and neighbouring places, so they do not collide. */
static __always_inline u64 markov_tag_of(u32 pid, u64 page)
{
	return farmem_hash((u64)pid << 32 | page / MARKOV_LINKS) >> (MARKOV_TAG_SHIFT - 32);
}

static __always_inline u64 *markov_link_of(u32 pid, u64 page)
{
	return &FARMEM_AT(markov_links, page + farmem_hash(pid));
}

/* Returns 0 if that is not known. */
static __always_inline u64 markov_next_page(u32 pid, u64 page)
{
	u64 link = *markov_link_of(pid, page);

	return link >> MARKOV_TAG_SHIFT == markov_tag_of(pid, page) ? link & MARKOV_PAGE_MASK : 0;
}

static __always_inline void markov_set_next_page(u32 pid, u64 page, u64 next)
{
	*markov_link_of(pid, page) = markov_tag_of(pid, page) << MARKOV_TAG_SHIFT | next;
}

/* The links that lead from @from to @to, or 0 if it takes more than @most. */
FARMEM_FUNCTION u64 markov_chain_distance(u32 pid, u64 from, u64 to, u64 most)
{
	farmem_for(i, most) {
		from = markov_next_page(pid, from);
		if (!from)
			return 0;
		if (from == to)
			return i + 1;
	}
	return 0;
}

/* Moves the tip on by up to @steps links, and lists the pages that it passes. */
FARMEM_FUNCTION u32 markov_extend_tip(u32 tid, u64 steps)
{
	struct markov_walker *walker = &FARMEM_AT(markov_walkers, tid);

	walker->listed = 0;
	farmem_for(i, steps) {
		u64 next = markov_next_page(walker->pid, walker->tip);

		if (!next)
			break;
		*markov_link_of(walker->pid, next) &= ~MARKOV_STRAYED;
		walker->tip = next;
		walker->ahead++;
		if (next != walker->page)
			FARMEM_AT(walker->addresses, walker->listed++) = next << FARMEM_PAGE_SHIFT;
	}
	return walker->listed;
}

/*
 * The thread has come @steps along the chain. Keeps a window of pages asked for ahead of it. Those
 * that it seems to have stepped over are asked for too, since a page may have been linked early.
 */
static __always_inline void markov_follow_chain(struct farmem_group *group,
						struct markov_walker *walker, u64 page, u64 steps)
{
	u64 most = farmem_min(group->budget / MARKOV_BUDGET_SHARE, MARKOV_MAX_WINDOW), window, nr,
	    size;

	walker->page = page;
	walker->strays = 0;
	walker->stray = 0;
	walker->ahead -= steps;
	/* A fault far past the tip may be on the chain by chance. */
	window = walker->ahead < -MARKOV_SLACK ? (u32)walker->window / 2 : 2 * walker->window;
	walker->window = farmem_min(farmem_max(window, MARKOV_FIRST_WINDOW), most);
	if (walker->ahead >= walker->window)
		return;
	nr = markov_extend_tip(walker->tid,
			       farmem_min(walker->window - walker->ahead, MARKOV_MAX_LISTED));
	size = farmem_opaque(nr * sizeof(*walker->addresses));
	if (size <= sizeof(walker->addresses))
		farmem_prefetch_pages(group, walker->pid, walker->addresses, size);
	if (walker->ahead <= 0) {
		walker->ahead = 0;
		walker->tip = page;
	}
}

/* Counts a stray. Returns whether the thread still seems to be on its way. */
static __always_inline bool markov_tolerate_stray(struct markov_walker *walker, u64 page)
{
	bool follows = markov_chain_distance(walker->pid, walker->stray, page, MARKOV_SLACK);

	walker->stray = page;
	walker->trail = follows ? walker->trail + 1 : 0;
	return ++walker->strays < MARKOV_MAX_STRAYS + (u32)walker->window / 2 &&
	       walker->trail < MARKOV_MAX_TRAIL;
}

/*
 * Pages that were fetched in time do not fault. So inside a window, it is not known which page
 * came before @page, and a link to it from the latest fault must not cut the chain.
 */
static __always_inline void markov_learn_fault(struct markov_walker *walker, u64 page)
{
	u32 pid = walker->pid;
	/* No chain has led to a page that strays twice, so its link is left from an old order. */
	bool known = markov_next_page(pid, page) && !(*markov_link_of(pid, page) & MARKOV_STRAYED);

	if (walker->window && known && markov_tolerate_stray(walker, page)) {
		*markov_link_of(pid, page) |= MARKOV_STRAYED;
		/* The end of a pass leads to the start of the next. */
		if (!markov_next_page(pid, walker->tip))
			markov_set_next_page(pid, walker->tip, page);
		return;
	}
	if (walker->window && known) {
		walker->window = 0;
		walker->ahead = 0;
	} else if (walker->page) {
		if (walker->window)
			markov_set_next_page(pid, page, markov_next_page(pid, walker->page));
		markov_set_next_page(pid, walker->page, page);
	}
	walker->page = page;
	if (!walker->ahead)
		walker->tip = page;
}

static __always_inline void farmem_markov_fault(struct farmem_group *group,
						struct farmem_fault *fault)
{
	struct markov_walker *walker = &FARMEM_AT(markov_walkers, fault->tid);
	u64 page = fault->address >> FARMEM_PAGE_SHIFT, steps;

	if (param_prefetch == PREFETCH_NONE)
		return;
	if (walker->tid != fault->tid || walker->pid != fault->pid) {
		__builtin_memset(walker, 0, __builtin_offsetof(struct markov_walker, addresses));
		walker->pid = fault->pid;
		walker->tid = fault->tid;
	}
	if (page == walker->page)
		return;
	steps = markov_chain_distance(fault->pid, walker->page, page,
				      walker->ahead + 2 * walker->window + MARKOV_SLACK);
	if (steps)
		markov_follow_chain(group, walker, page, steps);
	else
		markov_learn_fault(walker, page);
}

#endif
