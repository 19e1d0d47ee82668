/* SPDX-License-Identifier: GPL-2.0 */
/*
 * An attachment is one cgroup under farmem, with those of its descendants that
 * have no nearer one. docs/architecture.md has the locking rules.
 */
#ifndef FARMEM_ATTACHMENT_H
#define FARMEM_ATTACHMENT_H

#include <linux/memcontrol.h>
#include <linux/percpu-refcount.h>
#include <linux/swap.h>

#include "core/coldness.h"
#include "core/space.h"
#include "evict/evictor.h"
#include "fault/prefetch.h"
#include "policy/policy.h"
#include "policy/requests.h"
#include "pressure/services.h"
#include "scan/cache.h"
#include "scan/scanner.h"
#include "tier/tier.h"
#include "uapi/farmem.h"

struct farmem_stats {
	struct {
		FARMEM_COUNTERS(FARMEM_COUNTER_FIELD)
		FARMEM_V2_COUNTERS(FARMEM_COUNTER_FIELD)
	} counters;
	u64 reuses[FARMEM_AGE_BUCKETS];
};

/* The swap-like tiers, in their order. Replaced whole. */
struct farmem_swap_tiers {
	unsigned int nr;
	struct farmem_backend *backend[FARMEM_MAX_BACKENDS];
};

struct farmem_attachment {
	/* Held by whoever found it in the table. Work items are cancelled instead. */
	struct percpu_ref users;
	struct mem_cgroup *memcg;
	struct farmem_stats __percpu *stats;
	struct farmem_swap_tiers __rcu *swap_tiers; /* NULL if there is only a node */
	struct farmem_tier tier;
	unsigned long local_limit; /* in pages, as all sizes here */
	unsigned long policy_budget; /* farmem_set_budget() */
	unsigned long nested_usage; /* of the attachments below, which --local leaves out */
	unsigned long least_budget; /* that --local gives way to, for pages that no tier wants */
	u32 granularity;
	u32 move_after_seconds;
	u32 pressure_target_ppm;
	bool overflow;
	bool closing; /* pages are being brought back: nothing is evicted */

	struct xarray spaces; /* by process id */
	struct farmem_policy_slot policy;
	struct farmem_policy_slot controller;
	struct farmem_services services;
	struct farmem_outlook outlook;
	struct farmem_survey *survey; /* only the observer has one */
	struct farmem_prefetcher prefetcher;
	struct farmem_evictors evictors;
	struct farmem_scanner scanner;
	struct farmem_requests requests;

	/* Serialises looks, and so all changes to records except the fault path's. */
	struct mutex look_lock;
	u32 look_epoch;
	struct farmem_page_data *look_pages; /* for a packed record */
	u16 look_marks[FARMEM_EXTENT_PAGES]; /* filled in for a policy that asks */

	struct delayed_work watch;
	unsigned long watch_delay;
	unsigned long watched_usage;
	unsigned long watched_budget;

	u64 next_shadow_search; /* evict/swap_shadows.c */
	struct farmem_share shares[FARMEM_MAX_BACKENDS]; /* census.c */
	struct farmem_cache_ages cache_ages;

	struct mutex recall_lock;
	bool recalled;

	struct dentry *pins;
	struct completion unused;
};

#define farmem_count(att, counter, n) this_cpu_add((att)->stats->counters.counter, n)

/* A mapped page has been used, after it was idle for that long. @tracker may be NULL. */
static inline void farmem_count_reuse(struct farmem_attachment *att, struct farmem_tracker *tracker,
				      u16 idle_ticks, bool quiet)
{
	this_cpu_inc(att->stats->reuses[farmem_age_bucket(idle_ticks)]);
	if (tracker)
		atomic_long_inc(&tracker->ledgers[FARMEM_KIND_MAPPED]
					 .reuses[farmem_coldness(idle_ticks, quiet)]);
}

/* Serialises beginning and ending attachments, and installing policies. */
extern struct mutex farmem_lock;

/* Evictors run on the first, which has a rescuer; all else on the second. */
extern struct workqueue_struct *farmem_evict_wq;
extern struct workqueue_struct *farmem_wq;

int farmem_attach(const struct farmem_attach *attach);
int farmem_detach(struct farmem_detach *detach);

/* The steps of a life, which the observer goes through too. */
struct farmem_attachment *farmem_attachment_create(struct mem_cgroup *memcg);
void farmem_attachment_start(struct farmem_attachment *att);
void farmem_attachment_stop(struct farmem_attachment *att);
void farmem_attachment_destroy(struct farmem_attachment *att);

/* Ends the attachments whose cgroups are gone, soon. */
void farmem_attachments_reap(void);

/* A reference to the memory controller of a cgroup's directory, or an ERR_PTR(). */
struct mem_cgroup *farmem_memcg_get(int fd);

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

/* Under RCU: the attachments, by cgroup id, and the one that covers a cgroup. */
extern struct xarray farmem_attachments;
struct farmem_attachment *farmem_attachment_nearest(struct mem_cgroup *memcg);

unsigned int farmem_nr_attachments(void);
bool farmem_attachment_covers(struct farmem_attachment *att, struct mem_cgroup *memcg);
bool farmem_attachment_owns(struct farmem_attachment *att, struct swap_info_struct *si,
			    pgoff_t offset);

static inline bool farmem_cgroup_is_gone(const struct farmem_attachment *att)
{
	return css_is_dying(&att->memcg->css) || !mem_cgroup_online(att->memcg);
}

static inline bool farmem_has_swap(const struct farmem_attachment *att)
{
	return rcu_access_pointer(att->swap_tiers);
}

static inline bool farmem_is_controlled(const struct farmem_attachment *att)
{
	return rcu_access_pointer(att->controller.running);
}

/*
 * Under RCU, for a page that has come back though nobody has used it. It counts as used, or it
 * would be the next to go. But a controller would then take its real use for a sign of a busy page.
 */
static inline void farmem_note_arrival(const struct farmem_attachment *att,
				       struct farmem_record *record, unsigned int index, u16 now)
{
	if (!farmem_is_controlled(att))
		farmem_record_touch(record, index, now);
}

/* watch.c */

void farmem_watch_work(struct work_struct *work);
void farmem_attachment_watch_now(struct farmem_attachment *att);
bool farmem_attachment_quiesce(struct farmem_attachment *att);
bool farmem_attachment_is_idle(struct farmem_attachment *att);

/* tiers.c */

struct farmem_swap_tiers *farmem_swap_tiers_get(const char *list, struct farmem_backend **node);
void farmem_swap_tiers_put(struct farmem_swap_tiers *tiers);
unsigned int farmem_nr_swap_tiers(struct farmem_attachment *att);
int farmem_tier_of(struct farmem_attachment *att, struct farmem_backend *backend);
void farmem_tiers_describe(struct farmem_attachment *att, char *names, size_t size);

struct swap_info_struct *farmem_tier_get_next(struct farmem_attachment *att, unsigned int *tier,
					      struct swap_info_struct *previous);

/* The swap-like tiers from @first on that are swapped on. The body holds each, and may sleep. */
#define farmem_for_each_tier(si, att, first)                                  \
	for (unsigned int next_tier = (first), once = 1; once; once = 0)      \
		for (struct swap_info_struct * si __free(farmem_swap) = NULL; \
		     (si = farmem_tier_get_next(att, &next_tier, si)) != NULL;)

DEFINE_FREE(farmem_swap, struct swap_info_struct *, if (_T) put_swap_device(_T))

/* budget.c */

#define FARMEM_NO_BUDGET PAGE_COUNTER_MAX

unsigned long farmem_budget(const struct farmem_attachment *att);
long farmem_near_room(const struct farmem_attachment *att);
long farmem_linux_room(const struct farmem_attachment *att);
long farmem_charge_room(const struct farmem_attachment *att);
bool farmem_is_at_limit(struct farmem_attachment *att, struct mem_cgroup *memcg);
long farmem_unprotected(struct mem_cgroup *memcg, struct mem_cgroup *target);
unsigned long farmem_protection(struct mem_cgroup *memcg);
unsigned long farmem_above_protection(struct farmem_attachment *att, struct mem_cgroup *memcg);
unsigned long farmem_policy_budget(const struct farmem_attachment *att);
bool farmem_is_nested(struct farmem_attachment *inner, struct farmem_attachment *outer);
unsigned long farmem_nested_usage(struct farmem_attachment *att);

static inline unsigned long farmem_usage(const struct farmem_attachment *att)
{
	return page_counter_read(&att->memcg->memory);
}

static inline unsigned long farmem_near_usage(const struct farmem_attachment *att)
{
	return max_t(long, farmem_usage(att) - READ_ONCE(att->tier.usage), 0);
}

static inline long farmem_room(const struct farmem_attachment *att)
{
	return min(farmem_near_room(att), farmem_charge_room(att));
}

/* pins.c */

struct dentry *farmem_pins_get(int fd);
void farmem_pins_put(struct dentry *pins);
void farmem_pins_remove(struct dentry *pins);

/* recall.c */

int farmem_recall(struct farmem_attachment *att, struct farmem_detach *detach);
void farmem_drop_shadows(struct farmem_attachment *att);

/* status.c */

int farmem_status(struct farmem_status *status);
int farmem_places(struct farmem_places *places);
unsigned long farmem_far_pages(struct mem_cgroup *memcg);

#endif
