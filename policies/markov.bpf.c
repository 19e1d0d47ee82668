// SPDX-License-Identifier: GPL-2.0
/*
 * Learns which fault follows which, and fetches along that chain ahead of the
 * thread. It evicts the least recently used.
 *
 * Good: pointers that are chased in the same order again and again, on a slow backend.
 * Bad: the first pass, an order that keeps changing, and loops over more than 2 GiB.
 */
/* The stream followers would hide most of a stream's faults, and leave a chain of the rest. */
#define FARMEM_DEFAULT_PREFETCH PREFETCH_RESTORE
#include <farmem/rank.h>

#define LINKS (1 << 19)
#define PAGE_BITS 44
#define PAGE_MASK ((1ULL << PAGE_BITS) - 1)
#define STRAYED (1ULL << PAGE_BITS)
#define TAG_SHIFT (PAGE_BITS + 1)
#define THREADS 64
#define FIRST_WINDOW 4
#define MAX_WINDOW 512
#define MAX_LISTED FARMEM_MAX_PREFETCH_LIST
/* In a small cgroup, a full window would push out what it is fetched for. */
#define BUDGET_SHARE 16
/* Local pages do not fault: a thread may step over so many, and over two windows more. */
#define SLACK 16
/* The order has changed after so many strays in a row, and half a window more. */
#define MAX_STRAYS 8
/* The thread has jumped to another part of the chain once so many strays have followed that. */
#define MAX_TRAIL 3

/*
 * A link has the next page in its low bits, and above them a tag that tells apart the pages
 * that share its place. It is one word, so that threads need no lock.
 *
 * A stray is a fault on a page that has a link, but is not on the thread's way. STRAYED is set
 * from then until the page is next asked for.
 */
static u64 links[LINKS];

/* Threads that share a slot take it from each other, which costs prefetches and nothing else. */
struct walker {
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
	u64 addresses[MAX_LISTED];
};

static struct walker walkers[THREADS];

/* Neighbours have the same tag and neighbouring places, so they do not collide. */
static __always_inline u64 tag_of(u32 pid, u64 page)
{
	return farmem_hash((u64)pid << 32 | page / LINKS) >> (TAG_SHIFT - 32);
}

static __always_inline u64 *link_of(u32 pid, u64 page)
{
	return &FARMEM_AT(links, page + farmem_hash(pid));
}

/* Returns 0 if that is not known. */
static __always_inline u64 next_page(u32 pid, u64 page)
{
	u64 link = *link_of(pid, page);

	return link >> TAG_SHIFT == tag_of(pid, page) ? link & PAGE_MASK : 0;
}

static __always_inline void set_next_page(u32 pid, u64 page, u64 next)
{
	*link_of(pid, page) = tag_of(pid, page) << TAG_SHIFT | next;
}

/* The links that lead from @from to @to, or 0 if it takes more than @most. */
FARMEM_FUNCTION u64 chain_distance(u32 pid, u64 from, u64 to, u64 most)
{
	farmem_for(i, most) {
		from = next_page(pid, from);
		if (!from)
			return 0;
		if (from == to)
			return i + 1;
	}
	return 0;
}

/* Moves the tip on by up to @steps links, and lists the pages that it passes. */
FARMEM_FUNCTION u32 extend_tip(u32 tid, u64 steps)
{
	struct walker *walker = &FARMEM_AT(walkers, tid);

	walker->listed = 0;
	farmem_for(i, steps) {
		u64 next = next_page(walker->pid, walker->tip);

		if (!next)
			break;
		*link_of(walker->pid, next) &= ~STRAYED;
		walker->tip = next;
		walker->ahead++;
		if (next != walker->page)
			FARMEM_AT(walker->addresses, walker->listed++) = next << FARMEM_PAGE_SHIFT;
	}
	return walker->listed;
}

/*
 * The thread has come @steps along the chain. Keeps a window of pages asked for ahead of it. Those
 * that it seems to have stepped over are asked for too, since learn_fault() may link a page early.
 */
static __always_inline void follow_chain(struct farmem_group *group, struct walker *walker,
					 u64 page, u64 steps)
{
	u64 most = farmem_min(group->budget / BUDGET_SHARE, MAX_WINDOW), window, nr, size;

	walker->page = page;
	walker->strays = 0;
	walker->stray = 0;
	walker->ahead -= steps;
	/* A fault far past the tip may be on the chain by chance. */
	window = walker->ahead < -SLACK ? (u32)walker->window / 2 : 2 * walker->window;
	walker->window = farmem_min(farmem_max(window, FIRST_WINDOW), most);
	if (walker->ahead >= walker->window)
		return;
	nr = extend_tip(walker->tid, farmem_min(walker->window - walker->ahead, MAX_LISTED));
	size = farmem_opaque(nr * sizeof(*walker->addresses));
	if (size <= sizeof(walker->addresses))
		farmem_prefetch_pages(group, walker->pid, walker->addresses, size);
	if (walker->ahead <= 0) {
		walker->ahead = 0;
		walker->tip = page;
	}
}

/* Counts a stray. Returns whether the thread still seems to be on its way. */
static __always_inline bool tolerate_stray(struct walker *walker, u64 page)
{
	bool follows = chain_distance(walker->pid, walker->stray, page, SLACK);

	walker->stray = page;
	walker->trail = follows ? walker->trail + 1 : 0;
	return ++walker->strays < MAX_STRAYS + (u32)walker->window / 2 && walker->trail < MAX_TRAIL;
}

/*
 * Pages that were fetched in time do not fault. So inside a window, it is not known which page
 * came before @page, and a link to it from the latest fault must not cut the chain.
 */
static __always_inline void learn_fault(struct walker *walker, u64 page)
{
	u32 pid = walker->pid;
	/* No chain has led to a page that strays twice, so its link is left from an old order. */
	bool known = next_page(pid, page) && !(*link_of(pid, page) & STRAYED);

	if (walker->window && known && tolerate_stray(walker, page)) {
		*link_of(pid, page) |= STRAYED;
		/* The end of a pass leads to the start of the next. */
		if (!next_page(pid, walker->tip))
			set_next_page(pid, walker->tip, page);
		return;
	}
	if (walker->window && known) {
		walker->window = 0;
		walker->ahead = 0;
	} else if (walker->page) {
		if (walker->window)
			set_next_page(pid, page, next_page(pid, walker->page));
		set_next_page(pid, walker->page, page);
	}
	walker->page = page;
	if (!walker->ahead)
		walker->tip = page;
}

static __always_inline void predict(struct farmem_group *group, struct farmem_fault *fault)
{
	struct walker *walker = &FARMEM_AT(walkers, fault->tid);
	u64 page = fault->address >> FARMEM_PAGE_SHIFT, steps;

	if (param_prefetch == PREFETCH_NONE)
		return;
	if (walker->tid != fault->tid || walker->pid != fault->pid) {
		__builtin_memset(walker, 0, __builtin_offsetof(struct walker, addresses));
		walker->pid = fault->pid;
		walker->tid = fault->tid;
	}
	if (page == walker->page)
		return;
	steps = chain_distance(fault->pid, walker->page, page,
			       walker->ahead + 2 * walker->window + SLACK);
	if (steps)
		follow_chain(group, walker, page, steps);
	else
		learn_fault(walker, page);
}

static __always_inline u32 looks_since_use(struct farmem_page *page)
{
	if (page->accessed || page->arrived)
		page->state = page->clock;
	return (page->clock - page->state) & FARMEM_STATE_MASK;
}

FARMEM_RANKED_POLICY("Learns the order of faults, and fetches ahead when it repeats",
		     .coldness = looks_since_use, .fault = predict);
