/* SPDX-License-Identifier: GPL-2.0 */
/* An attachment's services, and the round in which its controller sets their budgets. */
#ifndef FARMEM_SERVICES_H
#define FARMEM_SERVICES_H

#include <linux/workqueue.h>
#include <linux/xarray.h>

#include "evict/hand.h"
#include "pressure/tracker.h"
#include "uapi/farmem.h"

/* Only the watch changes the table. */
struct farmem_services {
	struct xarray trackers; /* by cgroup id */
	unsigned int nr;
	/* In jiffies. */
	unsigned long next_round;
	unsigned long began; /* to track any */

	struct work_struct trim;
	struct farmem_hand hand; /* the trim's */
};

/* What policies are told of the cgroup's stalls and its tiers. Each round updates it. */
struct farmem_outlook {
	struct farmem_stalls stalls;
	u64 read_ns; /* of the first tier that has room; 0 if it is not known */
	unsigned long room; /* on the tiers that are well */
};

int farmem_services_init(struct farmem_attachment *att);
/* After the watch and the scanner have stopped. */
void farmem_services_stop(struct farmem_attachment *att);
void farmem_services_destroy(struct farmem_attachment *att);

/* For the watch. Makes a round if one is due, and returns the jiffies until the next. */
unsigned long farmem_services_tend(struct farmem_attachment *att);

static inline bool farmem_services_are_tracked(const struct farmem_services *services)
{
	return READ_ONCE(services->nr);
}

/* Scans and sweeps take more CPU time at first, so that a large machine is soon judged. */
static inline bool farmem_services_are_new(const struct farmem_services *services)
{
	return farmem_services_are_tracked(services) &&
	       jiffies - READ_ONCE(services->began) < 120 * HZ;
}

/* Under RCU. The service that @memcg's pages count for, or NULL. */
struct farmem_tracker *farmem_tracker_of(struct farmem_attachment *att, struct mem_cgroup *memcg);
struct farmem_tracker *farmem_tracker_of_mm(struct farmem_attachment *att, struct mm_struct *mm);

/* Under RCU. Takes NULL too, and returns a reference or NULL. */
struct farmem_tracker *farmem_tracker_tryget(struct farmem_tracker *tracker);

/* A reference to the first at or after @cgroup_id, which is updated. */
struct farmem_tracker *farmem_tracker_get_next(struct farmem_attachment *att,
					       unsigned long *cgroup_id);

/* The body gets a reference, which it must put if it leaves the loop early. */
#define farmem_for_each_tracker(tracker, att, id)                           \
	for (id = 0; (tracker = farmem_tracker_get_next(att, &id)) != NULL; \
	     farmem_tracker_put(tracker), id++)

/* Returns a time for farmem_miss_end(), or 0 if the running thread's misses are not tracked. */
u64 farmem_miss_begin(void);
void farmem_miss_end(u64 began, enum farmem_kind kind, unsigned long pages);

void farmem_services_describe(struct farmem_attachment *att, struct farmem_status *status);
int farmem_service_info(struct farmem_service_info *info);

/* trim.c */

void farmem_trim_work(struct work_struct *work);

#endif
