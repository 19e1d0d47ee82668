// SPDX-License-Identifier: GPL-2.0
#include "loader/simulate/layout.h"

#include "loader/base/report.h"

static int add_events(void *context, const struct event *events, int nr)
{
	struct layout *layout = context;

	for (const struct event *event = events; event < events + nr; event++) {
		uint32_t at = extent_table_find(&layout->table, event->pid, event->address);
		unsigned int index = page_index(event->address);

		if (at == NO_EXTENT) {
			at = extent_table_add(&layout->table, event->pid, event->address,
					      &layout->extents, sizeof(*layout->extents));
			if (at == NO_EXTENT)
				return -1;
			layout->extents[at].address = event->address & -EXTENT_BYTES;
			layout->extents[at].pid = event->pid;
		}
		layout->extents[at].pages[index / 64] |= bit_of(index);
		layout->nr_accesses += event->kind <= EVENT_WRITE;
	}
	layout->nr_events += nr;
	if (layout->nr_events > MAX_TRACE_EVENTS)
		return fail("the trace has more than %u accesses; cut it down", MAX_TRACE_EVENTS);
	return 0;
}

static int compare_extents(const void *first, const void *second)
{
	const struct extent *a = first, *b = second;

	if (a->pid != b->pid)
		return a->pid < b->pid ? -1 : 1;
	return (a->address > b->address) - (a->address < b->address);
}

int layout_build(struct layout *layout, struct trace *trace)
{
	*layout = (struct layout){ 0 };
	if (trace_replay(trace, add_events, layout))
		return -1;
	if (!layout->nr_events)
		return fail("the trace %s has no addresses%s%s", trace->name,
			    trace->caveat ? ": " : "", trace->caveat ?: "");
	layout->nr_extents = layout->table.nr;
	qsort(layout->extents, layout->nr_extents, sizeof(*layout->extents), compare_extents);
	for (uint32_t i = 0; i < layout->nr_extents; i++) {
		struct extent *extent = &layout->extents[i];

		extent_table_probe(&layout->table, extent->pid, extent->address)->number = i + 1;
		for (int word = 0; word < FARMEM_EXTENT_WORDS; word++) {
			extent->first[word] = layout->nr_pages;
			layout->nr_pages += __builtin_popcountll(extent->pages[word]);
		}
		extent->nr_pages = layout->nr_pages - extent->first[0];
	}
	return 0;
}

void layout_free(struct layout *layout)
{
	free(layout->extents);
	free(layout->table.keys);
}

uint32_t layout_seek(const struct layout *layout, uint32_t pid, uint64_t address)
{
	const struct extent wanted = { .address = address & -EXTENT_BYTES, .pid = pid };
	uint32_t low = 0, high = layout->nr_extents;

	while (low < high) {
		uint32_t middle = (low + high) / 2;

		if (compare_extents(&layout->extents[middle], &wanted) < 0)
			low = middle + 1;
		else
			high = middle;
	}
	return low;
}

int layout_locate(const struct layout *layout, const struct event *events, int nr, uint32_t *places)
{
	bool is_known = true;

	for (int i = 0; i < nr; i++) {
		uint32_t place = layout_place(layout, events[i].pid, events[i].address);

		places[i] = place;
		is_known &= place != NO_PLACE && (layout->extents[place / FARMEM_EXTENT_PAGES]
							  .pages[place / 64 % FARMEM_EXTENT_WORDS] &
						  bit_of(place));
	}
	return is_known ? 0 : fail("the trace has changed meanwhile; simulate a copy of it");
}
