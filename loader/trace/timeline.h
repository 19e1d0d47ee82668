/* SPDX-License-Identifier: GPL-2.0 */
/* Turns what the module saw into accesses, in the order of their times. */
#ifndef FARMEMCTL_TIMELINE_H
#define FARMEMCTL_TIMELINE_H

#include "kernel/uapi/farmem_recording.h"
#include "loader/trace/extent_table.h"
#include "loader/trace/trace.h"

/* A zeroed one is empty. */
struct timeline {
	struct extent_table table;
	struct known_extent *extents;
	struct event *heap; /* the earliest first */
	size_t nr_events, capacity;
	uint64_t now_ns; /* of the latest that was added */
	uint64_t given_ns; /* of the latest that was taken */
	uint64_t gap_ns; /* between the latest two looks at one extent */
	uint32_t leaving; /* the next extent of a process that has ended, plus one */
	uint64_t random;
};

/* Only after timeline_take() has returned false. */
int timeline_add(struct timeline *timeline, const struct farmem_event *seen);

/* Returns false if the next access is not certain yet or, @at_end, if there is none. */
bool timeline_take(struct timeline *timeline, struct event *event, bool at_end);

/* Frees what it has, and leaves it empty. */
void timeline_clear(struct timeline *timeline);

#endif
