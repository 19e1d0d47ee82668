// SPDX-License-Identifier: GPL-2.0
#include "extent/lookup.h"
#include "extent/recording.h"

#define event_size(member) offsetofend(struct farmem_event, member)
#define for_each_recording(recording) list_for_each_entry_rcu(recording, &farmem_recordings, node)

LIST_HEAD(farmem_recordings);

bool farmem_recording_concerns(const struct farmem_recording *recording,
			       const struct farmem_attachment *att)
{
	return farmem_memcg_within(att->memcg, recording->memcg) ||
	       farmem_memcg_within(recording->memcg, att->memcg);
}

bool farmem_is_recorded(const struct farmem_attachment *att)
{
	struct farmem_recording *recording;

	guard(rcu)();
	for_each_recording(recording) if (farmem_recording_concerns(recording, att)) return true;
	return false;
}

/* Nobody waits for the reader: an event that finds no room is dropped whole. */
static void queue_event(struct farmem_recording *recording, struct farmem_event *event)
{
	u64 began = ktime_get_ns();

	guard(spinlock)(&recording->lock);
	event->time_ns = began - recording->began_ns;
	if (kfifo_avail(&recording->events) >= event->size)
		kfifo_in(&recording->events, event, event->size);
	else if (event->type == FARMEM_EVENT_FAULT)
		recording->dropped_faults++;
	else
		recording->dropped_others++;
	recording->queueing_ns += ktime_get_ns() - began;
}

static bool is_recorded_by(const struct farmem_recording *recording,
			   const struct farmem_space *space)
{
	struct mem_cgroup *memcg = farmem_memcg_of_mm(space->mm);

	lockdep_assert_in_rcu_read_lock();
	return memcg && farmem_memcg_within(memcg, recording->memcg);
}

static void add_event(const struct farmem_space *space, struct farmem_event *event)
{
	struct farmem_recording *recording;

	event->pid = space->pid;
	guard(rcu)();
	for_each_recording(recording) if (is_recorded_by(recording, space))
		queue_event(recording, event);
}

/* A shared page whose owner cannot be found without waiting goes by the process that uses it. */
static void add_page_event(struct farmem_attachment *att, const struct farmem_far_page *page,
			   struct farmem_event *event)
{
	struct farmem_space *space;
	unsigned long address;

	guard(rcu)();
	space = farmem_space_of_page(att, page, &address);
	if (space)
		event->address = (address & PAGE_MASK) + offset_in_page(event->address);
	else
		space = farmem_space_of(att, page->vma->vm_mm);
	if (space)
		add_event(space, event);
}

void farmem_recording_fault(struct farmem_attachment *att, const struct farmem_far_page *page,
			    const struct farmem_fault *fault)
{
	struct farmem_event event = { .type = FARMEM_EVENT_FAULT,
				      .size = event_size(fault),
				      .address = fault->address,
				      .fault = { fault->ip, fault->tid, fault->flags } };

	add_page_event(att, page, &event);
}

void farmem_recording_prefetch(struct farmem_attachment *att, const struct farmem_far_page *pages,
			       unsigned long which)
{
	struct farmem_event event = { .type = FARMEM_EVENT_PREFETCH, .size = event_size(address) };
	unsigned int i;

	for_each_set_bit(i, &which, BITS_PER_LONG) {
		event.address = pages[i].address;
		add_page_event(att, &pages[i], &event);
	}
}

/* One that cannot be looked up now is left to the next scan. */
static void add_mappings(const struct farmem_walk *walk, const u64 *pages)
{
	struct farmem_event event = { .type = FARMEM_EVENT_MAPPING, .size = event_size(mapping) };
	unsigned int i;

	farmem_for_each_bit(i, pages) {
		unsigned long address = walk->extent.address + i * PAGE_SIZE;

		if (address < event.mapping.end)
			continue;
		if (farmem_lookup_mapping(walk->att, walk->space->pid, address, &event.mapping))
			return;
		event.address = event.mapping.start;
		add_event(walk->space, &event);
	}
}

void farmem_recording_look(const struct farmem_walk *walk)
{
	const struct farmem_bitmaps *bits = &walk->bitmaps;
	struct farmem_event event = { .type = FARMEM_EVENT_LOOK,
				      .size = event_size(look),
				      .address = walk->extent.address };

	for (int i = 0; i < FARMEM_EXTENT_WORDS; i++) {
		event.look.pages[i] = walk->local[i] | bits->node[i] | bits->far[i];
		event.look.far[i] = bits->far[i];
		event.look.accessed[i] = bits->accessed[i] & event.look.pages[i];
		event.look.dirty[i] = bits->dirty[i] & event.look.accessed[i];
	}
	add_event(walk->space, &event);
	if (walk->kind == FARMEM_WALK_SCAN)
		add_mappings(walk, event.look.pages);
}

void farmem_recording_forget(const struct farmem_space *space, unsigned long address)
{
	add_event(space, &(struct farmem_event){ .type = FARMEM_EVENT_LOOK,
						 .size = event_size(look),
						 .address = address });
}

/* A process that has ended has no cgroup any more, so this goes by the attachment's. */
void farmem_recording_exit(struct farmem_attachment *att, const struct farmem_space *space)
{
	struct farmem_event event = { .type = FARMEM_EVENT_EXIT,
				      .size = event_size(address),
				      .pid = space->pid };
	struct farmem_recording *recording;

	guard(rcu)();
	for_each_recording(recording) if (farmem_recording_concerns(recording, att) &&
					  !(atomic_read(&space->mm->mm_users) &&
					    is_recorded_by(recording, space)))
		queue_event(recording, &event);
}

void farmem_recording_bill(struct farmem_attachment *att, u64 ns)
{
	struct farmem_recording *recording;

	guard(rcu)();
	for_each_recording(recording) if (farmem_recording_concerns(recording, att))
		atomic64_add(ns, &recording->scan_ns);
}
