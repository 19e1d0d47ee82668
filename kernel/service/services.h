/* SPDX-License-Identifier: GPL-2.0 */
/* An attachment's services. */
#ifndef FARMEM_SERVICES_H
#define FARMEM_SERVICES_H

#include <linux/xarray.h>

#include "service/tracker.h"

/* Only pressure/round.c changes the table. */
struct farmem_services {
	struct xarray trackers; /* by cgroup id */
	unsigned int nr;
	unsigned long began; /* when tracking began, in jiffies */
};

/**
 * farmem_services_are_tracked() - test whether an attachment has any tracker
 * @att: the attachment
 *
 * Context: Any context.
 * Return: True if it has.
 */
static inline bool farmem_services_are_tracked(const struct farmem_attachment *att)
{
	return READ_ONCE(att->services->nr);
}

/**
 * farmem_services_are_new() - test whether tracking began in the last two minutes
 * @att: the attachment
 *
 * Scans and sweeps may use more CPU time then, so that a large machine is measured soon.
 *
 * Context: Any context.
 * Return: True if it did, and still goes on.
 */
static inline bool farmem_services_are_new(const struct farmem_attachment *att)
{
	return farmem_services_are_tracked(att) &&
	       jiffies - READ_ONCE(att->services->began) < 120 * HZ;
}

/**
 * farmem_tracker_of() - find the service that a cgroup's pages count for
 * @att: the attachment
 * @memcg: the cgroup, or NULL
 *
 * Context: Under RCU.
 * Return: The tracker of @memcg or of its nearest ancestor that has one, or NULL.
 */
struct farmem_tracker *farmem_tracker_of(struct farmem_attachment *att, struct mem_cgroup *memcg);

/**
 * farmem_tracker_of_mm() - find the service that a process's pages count for
 * @att: the attachment
 * @mm: the address space
 *
 * Context: Under RCU.
 * Return: The tracker, or NULL.
 */
struct farmem_tracker *farmem_tracker_of_mm(struct farmem_attachment *att, struct mm_struct *mm);

/**
 * farmem_tracker_tryget() - take a reference to a tracker that was found under RCU
 * @tracker: the tracker, or NULL
 *
 * Context: Under RCU.
 * Return: @tracker, or NULL if it is being freed.
 */
struct farmem_tracker *farmem_tracker_tryget(struct farmem_tracker *tracker);

/**
 * farmem_tracker_get_next() - find the first tracker at or after a cgroup id
 * @att: the attachment
 * @cgroup_id: where to begin; gets the id of the tracker found
 *
 * Context: Any context.
 * Return: A reference to the tracker, or NULL.
 */
struct farmem_tracker *farmem_tracker_get_next(struct farmem_attachment *att,
					       unsigned long *cgroup_id);

/* The body gets a reference, which it must put if it leaves the loop early. */
#define farmem_for_each_tracker(tracker, att, id)                           \
	for (id = 0; (tracker = farmem_tracker_get_next(att, &id)) != NULL; \
	     farmem_tracker_put(tracker), id++)

/**
 * farmem_miss_begin() - begin to time a miss of the current thread
 *
 * Context: Process context. Takes the RCU read lock.
 * Return: A time for farmem_miss_end(), or 0 if the thread is in no tracked service.
 */
u64 farmem_miss_begin(void);

/**
 * farmem_miss_end() - count a miss for the current thread's service
 * @began: from farmem_miss_begin(); if 0, nothing is counted
 * @kind: the kind of memory
 * @pages: how many pages were missed
 *
 * Context: Process context. May take the tracker's spinlock.
 */
void farmem_miss_end(u64 began, enum farmem_kind kind, unsigned long pages);

/**
 * farmem_services_describe() - add the services' figures to an attachment's status
 * @att: the attachment
 * @status: the status, with its chosen_budget_bytes already set
 *
 * Context: Process context. Takes each tracker's spinlock.
 */
void farmem_services_describe(struct farmem_attachment *att, struct farmem_status *status);

/**
 * farmem_service_info() - describe the first service at or after a cgroup id
 * @info: names the attachment (0 for the observer) and the cgroup id, and gets the result
 *
 * Context: Process context. Takes the tracker's spinlock.
 * Return: 0, or -ENOENT if there is no such attachment or service.
 */
int farmem_service_info(struct farmem_service_info *info);

#endif
