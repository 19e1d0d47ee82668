// SPDX-License-Identifier: GPL-2.0
/* Logs the pages of a region as they come and go, and steers every other one. */
#include <farmem/policy.h>

#define PAGES 1024

FARMEM_PARAM(u64, address, 0, 0, 9223372036854775807, "of the region");
FARMEM_PARAM(u32, odd_tier, 0, 0, 4294967295, "for its odd pages, and for huge pages");
FARMEM_COUNTER(arrivals);
FARMEM_COUNTER(departures);

/* The tests read these as arrays of words. */
struct entry {
	u64 arrivals, arrival_flags, offset, sum, place_on_arrival;
	u64 departures, pages, place, tier, place_before, nr_tiers;
};

struct journal {
	struct entry of[PAGES];
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1);
	__type(key, u32);
	__type(value, struct journal);
} journal SEC(".maps");

static __always_inline struct entry *entry_of(u64 address)
{
	u64 page = (address - param_address) >> FARMEM_PAGE_SHIFT;
	struct journal *entries = bpf_map_lookup_elem(&journal, &(u32){ 0 });

	return entries && page < PAGES ? &FARMEM_AT(entries->of, page) : NULL;
}

void FARMEM_HOOK(on_arrived, struct farmem_group *group, struct farmem_arrival *arrival)
{
	struct entry *entry = entry_of(arrival->address);
	const u64 *words = farmem_contents(arrival);
	struct farmem_page_info page = {};

	if (!entry || !words)
		return;
	farmem_page_read(group, arrival->pid, arrival->address, &page, sizeof(page));
	entry->arrival_flags = arrival->flags;
	entry->offset = arrival->address % (1 << FARMEM_PAGE_SHIFT);
	entry->sum = words[0] + words[FARMEM_PAGE_WORDS - 1];
	entry->place_on_arrival = page.place;
	entry->arrivals++;
	farmem_count(arrivals, 1);
}

u32 FARMEM_HOOK(on_place, struct farmem_group *group, struct farmem_victim *victim)
{
	struct entry *entry = entry_of(victim->address);

	if (!entry)
		return 0;
	entry->place_before = victim->place;
	entry->nr_tiers = group->nr_tiers;
	return victim->pages > 1 || (victim->address - param_address) >> FARMEM_PAGE_SHIFT & 1 ?
		       param_odd_tier :
		       0;
}

void FARMEM_HOOK(on_left, struct farmem_group *group, struct farmem_victim *victim)
{
	struct entry *entry = entry_of(victim->address);

	if (!entry)
		return;
	entry->pages = victim->pages;
	entry->place = victim->place;
	entry->tier = victim->tier;
	entry->departures++;
	farmem_count(departures, victim->pages);
}

FARMEM_POLICY("Logs arrivals and departures", .arrived = (void *)on_arrived,
	      .place = (void *)on_place, .left = (void *)on_left);
