// SPDX-License-Identifier: GPL-2.0
/*
 * A fault has its time. A look says only that pages were used since the look before. A page that
 * faulted meanwhile is accounted for; one that was prefetched is taken to have been used then,
 * which keeps a stream in its order. Each of the others gets a random time between the two looks:
 * in the order of addresses, any program would seem to read sequentially.
 */
#include "loader/trace/timeline.h"

#include <sys/param.h>

#include "loader/base/util.h"

/* An access is put at most so long before its look, and so many wait for earlier ones. */
#define REACH_NS 1000000000ULL
#define MAX_WAITING 262144

/* No process has this extent. Its entry heads the list of those that it has. */
#define LIST_HEAD (-EXTENT_BYTES)

struct known_extent {
	uint64_t address;
	uint32_t pid;
	uint32_t next; /* of the same process, plus one */
	uint64_t looked_ns; /* at the latest look, or 0 if that found no pages */
	uint64_t emptied_ns; /* at the latest that found none */
	uint64_t pages[FARMEM_EXTENT_WORDS];
	/* Since the latest look. */
	uint64_t faulted[FARMEM_EXTENT_WORDS];
	uint64_t written[FARMEM_EXTENT_WORDS]; /* by a fault */
	/* For each page that waits for its use, or else 0. NULL if none does. */
	uint64_t *prefetched_ns;
};

static void push(struct timeline *timeline, struct event event)
{
	size_t at = timeline->nr_events++;

	if (at == timeline->capacity) {
		timeline->capacity = 2 * timeline->capacity + FARMEM_EXTENT_PAGES;
		timeline->heap = allocated(
			reallocarray(timeline->heap, timeline->capacity, sizeof(*timeline->heap)));
	}
	for (; at && timeline->heap[(at - 1) / 2].time_ns > event.time_ns; at = (at - 1) / 2)
		timeline->heap[at] = timeline->heap[(at - 1) / 2];
	timeline->heap[at] = event;
}

static struct event pop(struct timeline *timeline)
{
	struct event *heap = timeline->heap, first = heap[0], last = heap[--timeline->nr_events];
	size_t at = 0;

	for (size_t child = 1; child < timeline->nr_events; at = child, child = 2 * at + 1) {
		child += child + 1 < timeline->nr_events &&
			 heap[child + 1].time_ns < heap[child].time_ns;
		if (heap[child].time_ns >= last.time_ns)
			break;
		heap[at] = heap[child];
	}
	heap[at] = last;
	return first;
}

static void push_page(struct timeline *timeline, const struct known_extent *extent,
		      unsigned int index, enum event_kind kind, uint64_t time_ns)
{
	push(timeline, (struct event){ .address = extent->address + index * PAGE_BYTES,
				       .time_ns = time_ns,
				       .pid = extent->pid,
				       .tid = extent->pid,
				       .kind = kind });
}

static uint32_t add_extent(struct timeline *timeline, uint32_t pid, uint64_t address)
{
	uint32_t number = extent_table_add(&timeline->table, pid, address, &timeline->extents,
					   sizeof(*timeline->extents));

	if (number != NO_EXTENT) {
		timeline->extents[number].address = address & -EXTENT_BYTES;
		timeline->extents[number].pid = pid;
	}
	return number;
}

/* NULL after fail(). */
static struct known_extent *get_extent(struct timeline *timeline, uint32_t pid, uint64_t address)
{
	uint32_t number = extent_table_find(&timeline->table, pid, address), head;

	if (number != NO_EXTENT)
		return &timeline->extents[number];
	head = extent_table_find(&timeline->table, pid, LIST_HEAD);
	if (head == NO_EXTENT)
		head = add_extent(timeline, pid, LIST_HEAD);
	number = head == NO_EXTENT ? NO_EXTENT : add_extent(timeline, pid, address);
	if (number == NO_EXTENT)
		return NULL;
	timeline->extents[number].next = timeline->extents[head].next;
	timeline->extents[head].next = number + 1;
	return &timeline->extents[number];
}

static void add_fault(struct timeline *timeline, struct known_extent *extent,
		      const struct farmem_event *seen)
{
	unsigned int index = page_index(seen->address);
	/* Shared memory keeps no far copy, so any use costs what a write does. */
	bool writes = seen->fault.flags & (FARMEM_FAULT_WRITE | FARMEM_FAULT_SHARED);

	extent->pages[index / 64] |= 1ULL << index % 64;
	extent->faulted[index / 64] |= 1ULL << index % 64;
	extent->written[index / 64] |= (uint64_t)writes << index % 64;
	push(timeline, (struct event){ .address = seen->address,
				       .ip = seen->fault.ip,
				       .time_ns = timeline->now_ns,
				       .pid = seen->pid,
				       .tid = seen->fault.tid,
				       .kind = writes ? EVENT_WRITE : EVENT_READ });
}

static void add_prefetch(struct timeline *timeline, struct known_extent *extent, uint64_t address)
{
	if (!extent->prefetched_ns)
		extent->prefetched_ns =
			allocated(calloc(FARMEM_EXTENT_PAGES, sizeof(*extent->prefetched_ns)));
	extent->prefetched_ns[page_index(address)] = timeline->now_ns;
}

/* After @since_ns. The same in each replay. */
static uint64_t time_of_use(struct timeline *timeline, const struct known_extent *extent,
			    unsigned int index, uint64_t since_ns)
{
	uint64_t prefetched_ns = extent->prefetched_ns ? extent->prefetched_ns[index] : 0;

	if (prefetched_ns && prefetched_ns + REACH_NS > timeline->now_ns)
		return prefetched_ns;
	timeline->random = timeline->random * 6364136223846793005ULL + 1442695040888963407ULL;
	return since_ns + 1 + ((timeline->random >> 32) * (timeline->now_ns - since_ns) >> 32);
}

static void look_at_word(struct timeline *timeline, struct known_extent *extent,
			 const struct farmem_event *seen, int word, uint64_t since_ns)
{
	uint64_t pages = seen->look.pages[word], accessed = seen->look.accessed[word];
	uint64_t dirty = seen->look.dirty[word];
	uint64_t accounted = extent->faulted[word] & (extent->written[word] | ~dirty);
	unsigned int i;

	farmem_for_each_page_in(i, extent->pages[word] & ~pages)
		push_page(timeline, extent, word * 64 + i, EVENT_FREE, timeline->now_ns);
	/* Those that are far have been idle longest. */
	farmem_for_each_page_in(i, pages & ~extent->pages[word] & ~accessed)
		push_page(timeline, extent, word * 64 + i, EVENT_CREATE,
			  since_ns + !(seen->look.far[word] >> i & 1));
	farmem_for_each_page_in(i, accessed & ~accounted) push_page(
		timeline, extent, word * 64 + i, dirty >> i & 1 ? EVENT_WRITE : EVENT_READ,
		extent->faulted[word] >> i & 1 ?
			timeline->now_ns :
			time_of_use(timeline, extent, word * 64 + i, since_ns));
	extent->pages[word] = pages;
	extent->faulted[word] = extent->written[word] = 0;
}

static void forget_prefetches(struct known_extent *extent, const struct farmem_event *seen)
{
	uint64_t any = 0;

	for (unsigned int i = 0; i < FARMEM_EXTENT_PAGES; i++) {
		uint64_t waiting = seen->look.pages[i / 64] & ~seen->look.far[i / 64] &
				   ~seen->look.accessed[i / 64];

		extent->prefetched_ns[i] &= -(waiting >> i % 64 & 1);
		any |= extent->prefetched_ns[i];
	}
	if (!any) {
		free(extent->prefetched_ns);
		extent->prefetched_ns = NULL;
	}
}

/* An extent's first look is taken to end a gap like that of the others. */
static void add_look(struct timeline *timeline, struct known_extent *extent,
		     const struct farmem_event *seen)
{
	uint64_t now_ns = timeline->now_ns, gap_ns, any = 0;

	if (extent->looked_ns)
		timeline->gap_ns = now_ns - extent->looked_ns;
	gap_ns = MIN(MIN(timeline->gap_ns ?: now_ns, REACH_NS), now_ns - extent->emptied_ns);
	for (int word = 0; word < FARMEM_EXTENT_WORDS; word++) {
		look_at_word(timeline, extent, seen, word, now_ns - gap_ns + (gap_ns > 1));
		any |= extent->pages[word];
	}
	if (extent->prefetched_ns)
		forget_prefetches(extent, seen);
	extent->looked_ns = any ? now_ns : 0;
	extent->emptied_ns = any ? extent->emptied_ns : now_ns;
}

int timeline_add(struct timeline *timeline, const struct farmem_event *seen)
{
	struct known_extent *extent;

	/* Events in one microsecond keep their order. */
	timeline->now_ns = MAX(timeline->now_ns + 2, seen->time_ns);
	if (seen->type == FARMEM_EVENT_EXIT) {
		uint32_t head = extent_table_find(&timeline->table, seen->pid, LIST_HEAD);

		timeline->leaving = head == NO_EXTENT ? 0 : timeline->extents[head].next;
		return 0;
	}
	if (seen->address >= LIST_HEAD)
		return 0;
	extent = get_extent(timeline, seen->pid, seen->address);
	if (!extent)
		return -1;
	if (seen->type == FARMEM_EVENT_FAULT)
		add_fault(timeline, extent, seen);
	else if (seen->type == FARMEM_EVENT_PREFETCH)
		add_prefetch(timeline, extent, seen->address);
	else
		add_look(timeline, extent, seen);
	return 0;
}

/* An extent at a time, so that the heap stays small. */
static void free_leaving(struct timeline *timeline)
{
	static const struct farmem_event no_pages;

	while (timeline->leaving && timeline->nr_events <= MAX_WAITING) {
		struct known_extent *extent = &timeline->extents[timeline->leaving - 1];

		extent->looked_ns = 0;
		add_look(timeline, extent, &no_pages);
		timeline->leaving = extent->next;
	}
}

bool timeline_take(struct timeline *timeline, struct event *event, bool at_end)
{
	free_leaving(timeline);
	if (!timeline->nr_events || (!at_end && timeline->nr_events <= MAX_WAITING &&
				     timeline->heap[0].time_ns + REACH_NS > timeline->now_ns))
		return false;
	*event = pop(timeline);
	event->time_ns = timeline->given_ns = MAX(timeline->given_ns, event->time_ns);
	return true;
}

void timeline_clear(struct timeline *timeline)
{
	for (uint32_t i = 0; i < timeline->table.nr; i++)
		free(timeline->extents[i].prefetched_ns);
	free(timeline->extents);
	free(timeline->table.keys);
	free(timeline->heap);
	*timeline = (struct timeline){ 0 };
}
