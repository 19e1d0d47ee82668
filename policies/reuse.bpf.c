// SPDX-License-Identifier: GPL-2.0
/*
 * Learns how soon the pages that each instruction faults in are used again, and
 * evicts the page whose estimated reuse is furthest from now, ahead or overdue.
 *
 * Good: numerical kernels, in which each instruction walks one array in its own rhythm.
 * Bad: key-value stores and interpreters, where one instruction touches everything.
 */
#include <farmem/rank.h>

#define SITES 1024
#define SITE_SHIFT 16
#define STAMP_MASK 0xffff
/* Distances are running means, in 256ths of a look. */
#define SCALE 256
#define MEMORY 64

/* Site 0 stands for pages that have never faulted. */
static u32 distances[SITES];
/* A prefetched page does not fault: it belongs to the latest fault in or before its extent. */
static u16 extent_sites[1024];

static u16 *extent_site(u32 pid, u64 address)
{
	return &FARMEM_AT(extent_sites, farmem_hash(pid) + (address >> 21));
}

static void note_site(struct farmem_group *group, struct farmem_fault *fault)
{
	u16 site = 1 + (u32)farmem_hash(fault->ip) % (SITES - 1);

	*extent_site(fault->pid, fault->address) = site;
	*extent_site(fault->pid, fault->address + (1 << 21)) = site;
	fault->state = site << SITE_SHIFT | (fault->state & STAMP_MASK);
}

static u32 reuse_error(struct farmem_page *page)
{
	u32 site = page->state >> SITE_SHIFT;
	u32 idle = (page->clock - page->state) & STAMP_MASK;
	u32 *distance, expected;

	if (!site && page->arrived && page->state)
		site = *extent_site(page->pid, page->address);
	distance = &FARMEM_AT(distances, site);

	if (!page->state) {
		idle = farmem_idle_looks(page);
	} else if (page->accessed) {
		if (site)
			*distance += idle * (SCALE / MEMORY) - *distance / MEMORY;
		idle = 0;
	}
	page->state = site << SITE_SHIFT | ((page->clock - idle) & STAMP_MASK);

	expected = *distance / SCALE;
	return expected > idle ? expected - idle : idle - expected;
}

FARMEM_RANKED_POLICY("Reuse distance, predicted by instruction pointer", .coldness = reuse_error,
		     .fault = note_site);
