/* SPDX-License-Identifier: GPL-2.0 */
/*
 * An attachment is a cgroup that farmem manages, with those of its descendants that have no nearer
 * attachment. Each layer above core/ keeps its own state behind a pointer. Sizes are in pages.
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
	u64 worker_cpu_ns;
};

/* The tier between local memory and swap: a NUMA node without CPUs. Its pages stay charged. */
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
	/* Each lookup in the table takes a reference. Work items take none, and are cancelled. */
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

	/* Each of these is written by the layer named, and read by lower layers. */
	long least_budget; /* scan/: a floor under --local, for pages that no tier wants */
	long nested_usage; /* control/: of the attachments below, which --local leaves out */
	long policy_budget; /* policy/: from farmem_set_budget() */
	bool controlled; /* policy/: a controller is installed */
	u64 laps; /* evict/: of the hands that ask the policy */
	atomic_long_t prefetching; /* fault/: frames in the swap cache that are yet to be mapped */
	struct farmem_outlook outlook; /* pressure/ */

	/* Each layer's state, lowest first. All but @survey last as long as the attachment. */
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
	struct delayed_work watch; /* control/ does the work, and any layer may queue it */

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

/* For evictors. It has a rescuer. */
extern struct workqueue_struct *farmem_evict_wq;
/* For I/O completions that must sleep. It never waits for an evictor. */
extern struct workqueue_struct *farmem_io_wq;
/* For all other work. */
extern struct workqueue_struct *farmem_wq;

/**
 * farmem_workqueues_init() - create the module's three workqueues
 *
 * Context: May sleep.
 * Return: 0 or -ENOMEM.
 */
int farmem_workqueues_init(void);

/**
 * farmem_workqueues_exit() - drain and destroy the workqueues
 *
 * Context: May sleep. Waits for RCU callbacks.
 */
void farmem_workqueues_exit(void);

/**
 * farmem_attachment_insert() - add an attachment to the table
 * @att: the attachment
 *
 * Context: Under farmem_lock. May sleep.
 * Return: 0, -EBUSY if its cgroup id is there already, or -ENOMEM.
 */
int farmem_attachment_insert(struct farmem_attachment *att);

/**
 * farmem_attachment_erase() - remove an attachment from the table
 * @att: an attachment in the table; RCU readers may still see it afterwards
 *
 * Context: Under farmem_lock.
 */
void farmem_attachment_erase(struct farmem_attachment *att);

/**
 * farmem_nr_attachments() - count the attachments in the table
 *
 * Context: Any context. Only farmem_lock keeps the answer true.
 * Return: The count.
 */
unsigned int farmem_nr_attachments(void);

/**
 * farmem_attachment_tryget() - take a reference to an attachment that was found under RCU
 * @att: the attachment, or NULL
 *
 * Context: Under rcu_read_lock().
 * Return: @att, or NULL if it is NULL or is being torn down.
 */
struct farmem_attachment *farmem_attachment_tryget(struct farmem_attachment *att);

/**
 * farmem_attachment_get() - get the attachment that covers a cgroup
 * @memcg: the cgroup, or NULL
 *
 * Context: Any context.
 * Return: A reference, or NULL.
 */
struct farmem_attachment *farmem_attachment_get(struct mem_cgroup *memcg);

/**
 * farmem_attachment_get_mm() - get the attachment that covers a process's cgroup
 * @mm: the process's address space
 *
 * Context: Any context.
 * Return: A reference, or NULL.
 */
struct farmem_attachment *farmem_attachment_get_mm(struct mm_struct *mm);

/**
 * farmem_attachment_get_next() - get the first attachment whose cgroup id is at least a given one
 * @cgroup_id: the id to start at; gets the id of the result
 *
 * Context: Any context.
 * Return: A reference, or NULL if there is none.
 */
struct farmem_attachment *farmem_attachment_get_next(unsigned long *cgroup_id);

/**
 * farmem_attachment_get_id() - get the attachment of exactly one cgroup
 * @cgroup_id: the id of the attached cgroup
 *
 * Context: Any context.
 * Return: A reference, or NULL.
 */
struct farmem_attachment *farmem_attachment_get_id(u64 cgroup_id);

/**
 * farmem_attachment_put() - drop a reference to an attachment
 * @att: the attachment
 *
 * Context: Any context.
 */
static inline void farmem_attachment_put(struct farmem_attachment *att)
{
	percpu_ref_put(&att->users);
}

DEFINE_FREE(farmem_attachment, struct farmem_attachment *, if (_T) farmem_attachment_put(_T))

/**
 * farmem_attachment_nearest() - find the attachment that covers a cgroup
 * @memcg: the cgroup, or NULL
 *
 * Context: Under rcu_read_lock(). Takes no reference.
 * Return: The attachment of @memcg or of its nearest attached ancestor, or NULL.
 */
struct farmem_attachment *farmem_attachment_nearest(struct mem_cgroup *memcg);

/**
 * farmem_scanned_by() - find the attachment or observer whose scans see a cgroup
 * @memcg: the cgroup, or NULL
 *
 * Context: Under rcu_read_lock(). Takes no reference.
 * Return: The attachment that covers @memcg, else the observer if it surveys @memcg, else NULL.
 */
struct farmem_attachment *farmem_scanned_by(struct mem_cgroup *memcg);

/**
 * farmem_survey_covers() - test whether a survey includes any of an attachment's services
 * @memcg: the cgroup of the attachment or observer
 *
 * Context: Any context.
 * Return: True if a survey runs, and its cgroup contains @memcg or is in the same attachment.
 */
bool farmem_survey_covers(struct mem_cgroup *memcg);

/**
 * farmem_attachment_covers() - test whether a cgroup belongs to an attachment
 * @att: the attachment
 * @memcg: the cgroup, or NULL
 *
 * Context: Any context.
 * Return: True if @memcg is @att's own cgroup, or @att is the nearest attachment above it.
 */
bool farmem_attachment_covers(struct farmem_attachment *att, struct mem_cgroup *memcg);

/**
 * farmem_attachment_owns() - test whether a slot is charged to an attachment
 * @att: the attachment
 * @dev: a device that the caller holds
 * @slot: one of its slots
 *
 * Context: Process context, and not while Linux frees a slot.
 * Return: True if @att covers the cgroup that is charged for @slot.
 */
bool farmem_attachment_owns(struct farmem_attachment *att, struct farmem_swapdev *dev, u32 slot);

/**
 * farmem_charged() - find the cgroup in an attachment that a process's new pages are charged to
 * @att: the attachment
 * @mm: the process's address space
 *
 * Context: Under rcu_read_lock(). Takes no reference.
 * Return: The process's cgroup, or @att's own if the process has exited or moved out.
 */
static inline struct mem_cgroup *farmem_charged(struct farmem_attachment *att, struct mm_struct *mm)
{
	struct mem_cgroup *memcg = farmem_memcg_of_mm(mm);

	return memcg && farmem_memcg_within(memcg, att->memcg) ? memcg : att->memcg;
}

/**
 * farmem_get_charged() - farmem_charged(), with a reference
 * @att: the attachment
 * @mm: the process's address space
 *
 * Context: Any context.
 * Return: The cgroup, for mem_cgroup_put().
 */
struct mem_cgroup *farmem_get_charged(struct farmem_attachment *att, struct mm_struct *mm);

/**
 * farmem_sum_nested() - add up a figure over the attachments nested directly in another
 * @att: the outer attachment
 * @figure: gives the figure of one nested attachment's cgroup, and is called under RCU
 * @arg: passed to @figure
 *
 * Context: Any context.
 * Return: The sum. Attachments nested more deeply are not visited.
 */
long farmem_sum_nested(struct farmem_attachment *att,
		       long (*figure)(void *arg, struct mem_cgroup *nested), void *arg);

/**
 * farmem_attachment_watch_now() - queue an attachment's watch work without delay
 * @att: the attachment
 *
 * Context: Any context.
 */
static inline void farmem_attachment_watch_now(struct farmem_attachment *att)
{
	mod_delayed_work(farmem_wq, &att->watch, 0);
}

/**
 * farmem_is_closing() - test whether a detach has begun
 * @att: the attachment
 *
 * Context: Any context.
 * Return: True in every state but FARMEM_ACTIVE.
 */
static inline bool farmem_is_closing(const struct farmem_attachment *att)
{
	return READ_ONCE(att->state) != FARMEM_ACTIVE;
}

/**
 * farmem_is_controlled() - test whether an attachment has a controller
 * @att: the attachment
 *
 * Context: Any context.
 * Return: True if one is installed.
 */
static inline bool farmem_is_controlled(const struct farmem_attachment *att)
{
	return READ_ONCE(att->controlled);
}

/**
 * farmem_has_swap() - test whether an attachment has a swap-like tier
 * @att: the attachment
 *
 * Context: Any context.
 * Return: True if it has at least one.
 */
static inline bool farmem_has_swap(const struct farmem_attachment *att)
{
	return rcu_access_pointer(att->swap_tiers);
}

/**
 * farmem_node_of() - find the node that is an attachment's tier
 * @att: the attachment
 *
 * Context: Any context.
 * Return: The node id, or NUMA_NO_NODE.
 */
static inline int farmem_node_of(const struct farmem_attachment *att)
{
	return READ_ONCE(att->node.nid);
}

/**
 * farmem_has_node() - test whether an attachment has a node tier
 * @att: the attachment
 *
 * Context: Any context.
 * Return: True if it has.
 */
static inline bool farmem_has_node(const struct farmem_attachment *att)
{
	return farmem_node_of(att) != NUMA_NO_NODE;
}

#endif
