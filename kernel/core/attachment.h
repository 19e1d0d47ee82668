/* SPDX-License-Identifier: GPL-2.0 */
/*
 * An attachment is one cgroup under farmem, with those of its descendants that have no nearer one.
 * Each folder above this one keeps its own part of it behind a pointer. Sizes are in pages.
 */
#ifndef FARMEM_ATTACHMENT_H
#define FARMEM_ATTACHMENT_H

#include <linux/percpu-refcount.h>

#include "bpf/farmem_abi.h"
#include "mm/memcg.h"
#include "mm/psi.h"
#include "mm/swapdev.h"
#include "uapi/farmem.h"

/* A detach that fails goes back from draining to active. No other step goes back. */
enum farmem_attachment_state {
	FARMEM_ACTIVE,
	FARMEM_DRAINING, /* nothing is evicted, and the workers stop; pages may be coming back */
	FARMEM_RECALLED, /* all pages that could come back have */
	FARMEM_STOPPED, /* out of the table */
};

struct farmem_stats {
	struct {
		FARMEM_COUNTERS(FARMEM_COUNTER_FIELD)
		FARMEM_V2_COUNTERS(FARMEM_COUNTER_FIELD)
	} counters;
	u64 reuses[FARMEM_AGE_BUCKETS];
};

/* The tier between near memory and swap: a NUMA node without CPUs. Its pages stay charged. */
struct farmem_node_tier {
	struct farmem_backend __rcu *backend;
	int nid; /* or NUMA_NO_NODE */
	unsigned long capacity; /* of the backend, for all its attachments */
	unsigned long usage; /* of this attachment, as last counted */
};

/* What policies are told of the cgroup's stalls and its tiers. Each round updates it. */
struct farmem_outlook {
	struct farmem_stalls stalls;
	u64 read_ns; /* of the first tier that has room; 0 if it is not known */
	unsigned long room; /* on the tiers that are well */
};

struct farmem_attachment {
	/* Held by whoever found it in the table. Work items are cancelled instead. */
	struct percpu_ref users;
	enum farmem_attachment_state state;
	struct mem_cgroup *memcg;
	struct farmem_stats __percpu *stats;

	/* The operator's settings. */
	struct farmem_node_tier node;
	struct farmem_swap_tiers __rcu *swap_tiers; /* NULL if there is only a node */
	long local_limit;
	u32 granularity;
	u32 move_after_seconds;
	u32 pressure_target_ppm;
	bool overflow;

	/* Each of these is written by one folder, for the folders below it to read. */
	long least_budget; /* scan/: that --local gives way to, for pages that no tier wants */
	long nested_usage; /* control/: of the attachments below, which --local leaves out */
	long policy_budget; /* policy/: from farmem_set_budget() */
	bool controlled; /* policy/: a controller is installed */
	u64 laps; /* evict/: of the hands that ask the policy */
	struct farmem_outlook outlook; /* pressure/ */

	/* The parts, lowest folder first. All but @survey are set for the whole life. */
	struct farmem_survey *survey; /* only the observer has one */
	struct farmem_services *services;
	struct farmem_walker *walker;
	struct farmem_policy_slot *policy, *controller;
	struct farmem_evictors *evictors;
	struct farmem_prefetcher *prefetcher;
	struct farmem_scanner *scanner;
	struct farmem_rounds *rounds;
	struct farmem_requests *requests;
	struct farmem_life *life;
	struct delayed_work watch; /* control/ does the work, and any folder may call for it */

	/* tier/ */
	u64 next_kept_search;
	struct farmem_share shares[FARMEM_MAX_BACKENDS];
};

#define farmem_count(att, counter, n) this_cpu_add((att)->stats->counters.counter, n)

/* Serialises beginning and ending attachments, and installing policies. */
extern struct mutex farmem_lock;

/* The attachments by cgroup id. Changed under farmem_lock, and read under that or RCU. */
extern struct xarray farmem_attachments;

/*
 * While a survey runs, the observer scans the cgroups in it that are not attached. It is an
 * attachment without tiers, and is not in the table, so that no fault and no reclaim finds it.
 */
extern struct farmem_attachment __rcu *farmem_observer;

/* Evictors run on the first, which has a rescuer. */
extern struct workqueue_struct *farmem_evict_wq;
/* For I/O completions that must sleep. It never waits for an evictor. */
extern struct workqueue_struct *farmem_io_wq;
/* For all else. */
extern struct workqueue_struct *farmem_wq;

int farmem_workqueues_init(void);
void farmem_workqueues_exit(void);

int farmem_attachment_insert(struct farmem_attachment *att);
void farmem_attachment_erase(struct farmem_attachment *att);
unsigned int farmem_nr_attachments(void);

/* These return a reference, or NULL. The first is for use under RCU, and takes NULL too. */
struct farmem_attachment *farmem_attachment_tryget(struct farmem_attachment *att);
struct farmem_attachment *farmem_attachment_get(struct mem_cgroup *memcg);
struct farmem_attachment *farmem_attachment_get_mm(struct mm_struct *mm);
struct farmem_attachment *farmem_attachment_get_next(unsigned long *cgroup_id);
struct farmem_attachment *farmem_attachment_get_id(u64 cgroup_id);

static inline void farmem_attachment_put(struct farmem_attachment *att)
{
	percpu_ref_put(&att->users);
}

DEFINE_FREE(farmem_attachment, struct farmem_attachment *, if (_T) farmem_attachment_put(_T))

/* Under RCU: the attachment that covers a cgroup, or NULL. */
struct farmem_attachment *farmem_attachment_nearest(struct mem_cgroup *memcg);

/* Under RCU: the attachment or observer whose scans see @memcg, or NULL. */
struct farmem_attachment *farmem_scanned_by(struct mem_cgroup *memcg);

/* Whether @memcg has any service that is being surveyed. */
bool farmem_survey_covers(struct mem_cgroup *memcg);

bool farmem_attachment_covers(struct farmem_attachment *att, struct mem_cgroup *memcg);
bool farmem_attachment_owns(struct farmem_attachment *att, struct farmem_swapdev *dev, u32 slot);

/* Adds up @figure, under RCU, over the attachments below @att with no other in between. */
long farmem_sum_nested(struct farmem_attachment *att,
		       long (*figure)(void *arg, struct mem_cgroup *nested), void *arg);

static inline void farmem_attachment_watch_now(struct farmem_attachment *att)
{
	mod_delayed_work(farmem_wq, &att->watch, 0);
}

static inline bool farmem_is_closing(const struct farmem_attachment *att)
{
	return READ_ONCE(att->state) != FARMEM_ACTIVE;
}

static inline bool farmem_is_controlled(const struct farmem_attachment *att)
{
	return READ_ONCE(att->controlled);
}

static inline bool farmem_has_swap(const struct farmem_attachment *att)
{
	return rcu_access_pointer(att->swap_tiers);
}

static inline int farmem_node_of(const struct farmem_attachment *att)
{
	return READ_ONCE(att->node.nid);
}

static inline bool farmem_has_node(const struct farmem_attachment *att)
{
	return farmem_node_of(att) != NUMA_NO_NODE;
}

#endif
