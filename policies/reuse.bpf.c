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
#define STAMP_MASK 0xffff
/* Distances are running means of the last MEMORY or so, in 256ths of a look. */
#define SCALE 256
#define MEMORY 64
/* A page that misses its time is more likely finished with than late. */
#define OVERDUE_WEIGHT 2

union record {
	struct {
		u32 used : 16; /* the clock at the last use */
		u32 site : 10; /* of the last fault; 0 if there has been none */
		u32 learnt : 1; /* the fault hook has seen the use that the next look will find */
		u32 seen : 1;
	};
	u32 state;
};

static u32 distances[SITES];
/* A prefetched page does not fault: it belongs to the latest fault in or before its extent. */
static u16 extent_sites[1024];

static u16 *extent_site(u32 pid, u64 address)
{
	return &FARMEM_AT(extent_sites, farmem_hash(pid) + (address >> 21));
}

static void learn(u32 site, u32 distance)
{
	u32 *mean = &FARMEM_AT(distances, site);

	if (site)
		*mean += distance * (SCALE / MEMORY) - *mean / MEMORY;
}

static void note_site(struct farmem_group *group, struct farmem_fault *fault)
{
	union record record = { .state = fault->state };
	u32 site = 1 + (u32)farmem_hash(fault->ip) % (SITES - 1);

	learn(record.site, (farmem_clock() - record.used) & STAMP_MASK);
	*extent_site(fault->pid, fault->address) = site;
	*extent_site(fault->pid, fault->address + (1 << 21)) = site;
	fault->state = (union record){ .site = site, .learnt = true, .seen = true }.state;
}

static u32 distance_from_reuse(struct farmem_page *page)
{
	union record record = { .state = page->state };
	u32 idle = (page->clock - record.used) & STAMP_MASK;
	u32 site = record.site, expected;

	if (!record.seen) {
		idle = farmem_idle_looks(page);
	} else if (record.learnt) {
		idle = 0;
	} else if (page->accessed) {
		learn(site, idle);
		idle = 0;
		if (page->arrived && !site)
			site = *extent_site(page->pid, page->address);
	}
	page->state =
		(union record){ .used = page->clock - idle, .site = site, .seen = true }.state;

	expected = FARMEM_AT(distances, site) / SCALE;
	return expected > idle ? expected - idle : OVERDUE_WEIGHT * (idle - expected);
}

FARMEM_RANKED_POLICY("Reuse distance, predicted by instruction pointer",
		     .coldness = distance_from_reuse, .fault = note_site);
