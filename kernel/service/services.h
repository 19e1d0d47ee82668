/* SPDX-License-Identifier: GPL-2.0 */
/* An attachment's services. */
#ifndef FARMEM_SERVICES_H
#define FARMEM_SERVICES_H

#include <linux/workqueue.h>
#include <linux/xarray.h>

#include "core/attachment.h"
#include "service/tracker.h"

/* Only pressure/round.c changes the table. */
struct farmem_services {
	struct xarray trackers; /* by cgroup id */
	unsigned int nr;
	unsigned long began; /* to track any, in jiffies */
};

static inline bool farmem_services_are_tracked(const struct farmem_attachment *att)
{
	return READ_ONCE(att->services->nr);
}

/* Scans and sweeps take more CPU time at first, so that a large machine is soon judged. */
static inline bool farmem_services_are_new(const struct farmem_attachment *att)
{
	return farmem_services_are_tracked(att) &&
	       jiffies - READ_ONCE(att->services->began) < 120 * HZ;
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

#endif
