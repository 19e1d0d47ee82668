/* SPDX-License-Identifier: GPL-2.0 */
/* A recording queues what the module sees of a cgroup, for `farmemctl record` to read. */
#ifndef FARMEM_RECORDING_H
#define FARMEM_RECORDING_H

#include <linux/kfifo.h>

#include "extent/walk.h"
#include "uapi/farmem_recording.h"

struct farmem_recording {
	struct list_head node;
	const void *owner;
	struct mem_cgroup *memcg;
	u64 began_ns;
	atomic64_t scan_ns;
	struct mutex reading; /* so that there is one reader */

	/* For those who add events. The one reader needs no lock for @events. */
	spinlock_t lock;
	struct kfifo events;
	u64 dropped_faults;
	u64 dropped_others;
	u64 queueing_ns;
};

/* Changed by control/, and read under RCU. */
extern struct list_head farmem_recordings;

/**
 * farmem_is_recording() - test whether there is any recording, to save the calls below
 *
 * Context: Any context.
 * Return: True if there was one a moment ago.
 */
static inline bool farmem_is_recording(void)
{
	return unlikely(!list_empty(&farmem_recordings));
}

/**
 * farmem_recording_concerns() - test whether a recording may get events from an attachment
 * @recording: the recording
 * @att: an attachment, or the observer
 *
 * Context: Any context.
 * Return: True if either's cgroup is within the other's.
 */
bool farmem_recording_concerns(const struct farmem_recording *recording,
			       const struct farmem_attachment *att);

/**
 * farmem_is_recorded() - test whether any recording may get events from an attachment
 * @att: an attachment, or the observer
 *
 * Context: Any context.
 * Return: True if one may.
 */
bool farmem_is_recorded(const struct farmem_attachment *att);

/**
 * farmem_recording_fault() - add a fault to the recordings of its process
 * @att: the attachment
 * @page: the page
 * @fault: as the policy is to see it
 *
 * Context: Process context, under the VMA's lock or the mmap lock. Does not sleep.
 */
void farmem_recording_fault(struct farmem_attachment *att, const struct farmem_far_page *page,
			    const struct farmem_fault *fault);

/**
 * farmem_recording_prefetch() - add pages that have been prefetched and mapped
 * @att: the attachment
 * @pages: pages of one process
 * @which: a bit for each of @pages that is meant
 *
 * Context: As for farmem_recording_fault().
 */
void farmem_recording_prefetch(struct farmem_attachment *att, const struct farmem_far_page *pages,
			       unsigned long which);

/**
 * farmem_recording_look() - add what a walk has found, and for a scan the mappings that it is in
 * @walk: a walk that has read and cleared accessed bits
 *
 * Context: In a walk, after farmem_walk_read(). Does not sleep.
 */
void farmem_recording_look(const struct farmem_walk *walk);

/**
 * farmem_recording_forget() - add that an extent has gone
 * @space: its space
 * @address: its address
 *
 * Context: Process context. Does not sleep.
 */
void farmem_recording_forget(const struct farmem_space *space, unsigned long address);

/**
 * farmem_recording_exit() - add that a space has ended, unless its process is still recorded
 * @att: the attachment or observer that has dropped the space
 * @space: the space
 *
 * Context: Process context. Does not sleep.
 */
void farmem_recording_exit(struct farmem_attachment *att, const struct farmem_space *space);

/**
 * farmem_recording_bill() - count a scan that only a survey or a recording has called for
 * @att: the observer
 * @ns: the scan's CPU time
 *
 * Context: Any context.
 */
void farmem_recording_bill(struct farmem_attachment *att, u64 ns);

#endif
