// SPDX-License-Identifier: GPL-2.0
/* How an attachment begins, is changed, and ends. */
#include "control/life.h"
#include "tier/kept.h"
#include "tier/tiers.h"

/* Frees an attachment that nothing uses any more, even a partly built one. */
void farmem_attachment_destroy(struct farmem_attachment *att)
{
	farmem_walker_destroy(att);
	farmem_prefetcher_destroy(att);
	farmem_scanner_destroy(att);
	farmem_rounds_destroy(att);
	farmem_swap_tiers_put(rcu_dereference_protected(att->swap_tiers, true));
	farmem_backend_detach(rcu_dereference_protected(att->node.backend, true));
	farmem_bpffs_put(att->life->bpffs_dir);
	percpu_ref_exit(&att->users);
	free_percpu(att->stats);
	mem_cgroup_put(att->memcg);
	kvfree(att->life);
}

/*
 * Stops an attachment that can no longer be looked up. Each worker stops before those that it can
 * start: faults, the watch and the scanner start evictors, and any policy hook can queue requests
 * and prefetches.
 */
void farmem_attachment_stop(struct farmem_attachment *att)
{
	WRITE_ONCE(att->state, FARMEM_STOPPED);
	farmem_evictors_release_waiters(att);
	/* This includes a grace period, which ends the lookups that took no reference. */
	percpu_ref_kill(&att->users);
	wait_for_completion(&att->life->unused);

	disable_delayed_work_sync(&att->watch);
	farmem_policy_remove(att->controller, NULL, false);
	farmem_policy_remove(att->policy, NULL, false);
	farmem_scanner_stop(att);
	farmem_rounds_stop(att);
	farmem_requests_stop(att);
	farmem_prefetcher_stop(att);
	farmem_evictors_stop(att);
}

static void attachment_end(struct farmem_attachment *att)
{
	bool recalled = READ_ONCE(att->state) == FARMEM_RECALLED;

	lockdep_assert_held(&farmem_lock);
	farmem_attachment_erase(att);
	farmem_attachment_stop(att);
	/* The cgroup was removed, and a process that had moved out may live on. */
	if (!recalled && farmem_memcg_swap_usage(att->memcg))
		farmem_kept_copies_drop(att);

	farmem_bpffs_remove(att->life->bpffs_dir);
	farmem_attachment_destroy(att);
	module_put(THIS_MODULE);
}

/*
 * A worker or a recall may wait for a device that hangs, and farmem_lock must not, so the watch
 * calls again. A recall that begins once the cgroup is gone reads nothing.
 */
static void reap_work(struct work_struct *work)
{
	struct farmem_attachment *att;
	unsigned long id;

	guard(mutex)(&farmem_lock);
	xa_for_each(&farmem_attachments, id, att)
		if (farmem_memcg_is_gone(att->memcg) && !mutex_is_locked(&att->life->recall_lock) &&
		    farmem_attachment_quiesce(att))
			attachment_end(att);
}

/* A work item of its own, since attachment_end() waits for the watch. */
static DECLARE_WORK(reaper, reap_work);

void farmem_attachments_reap(void)
{
	queue_work(farmem_wq, &reaper);
}

static void last_user_left(struct percpu_ref *users)
{
	complete(&container_of(users, struct farmem_life, att.users)->unused);
}

struct farmem_attachment *farmem_attachment_create(struct mem_cgroup *memcg)
{
	struct farmem_life *life = kvzalloc(sizeof(*life), GFP_KERNEL);
	struct farmem_attachment *att;
	int err;

	if (!life)
		return NULL;
	farmem_memcg_hold(memcg);
	att = &life->att;
	*att = (struct farmem_attachment){
		.memcg = memcg,
		.node.nid = NUMA_NO_NODE,
		.local_limit = FARMEM_NO_BUDGET,
		.granularity = FARMEM_GRANULARITY_AUTO,
		.move_after_seconds = FARMEM_MOVE_AFTER_SECONDS,
		.overflow = true,
		.policy_budget = FARMEM_NO_BUDGET,
		.services = &life->services,
		.walker = &life->walker,
		.policy = &life->policy,
		.controller = &life->controller,
		.evictors = &life->evictors,
		.prefetcher = &life->prefetcher,
		.scanner = &life->scanner,
		.rounds = &life->rounds,
		.requests = &life->requests,
		.life = life,
	};
	mutex_init(&life->recall_lock);
	init_completion(&life->unused);
	INIT_DELAYED_WORK(&att->watch, farmem_watch_work);
	farmem_walker_init(att);
	farmem_policy_init(att);
	farmem_prefetcher_init(att);
	farmem_evictors_init(att);
	farmem_requests_init(att);
	farmem_scanner_init(att);
	att->stats = alloc_percpu(struct farmem_stats);
	err = farmem_rounds_init(att);
	if (err || !att->stats || percpu_ref_init(&att->users, last_user_left, 0, GFP_KERNEL)) {
		farmem_attachment_destroy(att);
		return NULL;
	}
	return att;
}

void farmem_attachment_start(struct farmem_attachment *att)
{
	att->life->watched_budget = farmem_budget(att);
	farmem_scanner_start(att);
	farmem_attachment_watch_now(att);
}

/* What an attach request names, looked up before anything changes. */
struct settings {
	const struct farmem_attach *request;
	struct farmem_swap_tiers *swap_tiers;
	struct farmem_backend *node;
	struct dentry *bpffs_dir;
	struct bpf_map *hotness;
};

static void put_settings(struct settings *settings)
{
	if (!IS_ERR(settings->swap_tiers))
		farmem_swap_tiers_put(settings->swap_tiers);
	farmem_backend_detach(settings->node);
	farmem_bpffs_put(settings->bpffs_dir);
	farmem_hotness_put(settings->hotness);
}

static int get_settings(struct settings *settings, const struct farmem_attach *attach)
{
	if (attach->local_bytes && attach->local_bytes < FARMEM_MIN_LOCAL_BYTES)
		return -ERANGE;
	if (attach->pressure_target_ppm > FARMEM_MAX_PRESSURE_PPM &&
	    attach->pressure_target_ppm != FARMEM_NEVER)
		return -EINVAL;
	settings->request = attach;
	if (attach->backend[0])
		settings->swap_tiers = farmem_swap_tiers_get(attach->backend, &settings->node);
	if (IS_ERR(settings->swap_tiers))
		return PTR_ERR(settings->swap_tiers);
	if (attach->pin_fd != -1)
		settings->bpffs_dir = farmem_bpffs_get(attach->pin_fd);
	if (attach->hotness_fd != -1)
		settings->hotness = farmem_hotness_get(attach->hotness_fd);
	return PTR_ERR_OR_ZERO(settings->bpffs_dir) ?: PTR_ERR_OR_ZERO(settings->hotness);
}

/* Cannot fail. What was replaced is left in @settings. */
static void apply_settings(struct farmem_attachment *att, struct settings *settings)
{
	const struct farmem_attach *attach = settings->request;
	unsigned long local_limit = min_t(u64, attach->local_bytes >> PAGE_SHIFT, FARMEM_NO_BUDGET);

	if (local_limit)
		WRITE_ONCE(att->local_limit, local_limit);
	if (attach->granularity)
		WRITE_ONCE(att->granularity, attach->granularity);
	if (attach->overflow)
		WRITE_ONCE(att->overflow, attach->overflow == FARMEM_OVERFLOW_ON);
	if (attach->move_after_seconds)
		WRITE_ONCE(att->move_after_seconds, attach->move_after_seconds);
	if (attach->pressure_target_ppm == FARMEM_NEVER)
		WRITE_ONCE(att->pressure_target_ppm, 0);
	else if (attach->pressure_target_ppm)
		WRITE_ONCE(att->pressure_target_ppm, attach->pressure_target_ppm);
	if (settings->bpffs_dir)
		swap(att->life->bpffs_dir, settings->bpffs_dir);
	if (settings->hotness)
		settings->hotness = farmem_scanner_set_map(att, settings->hotness);
	if (settings->swap_tiers || settings->node) {
		settings->node = farmem_node_set(att, settings->node);
		WRITE_ONCE(att->least_budget, 0);
		settings->swap_tiers = rcu_replace_pointer(att->swap_tiers, settings->swap_tiers,
							   lockdep_is_held(&farmem_lock));
		if (settings->swap_tiers || settings->node)
			synchronize_rcu_expedited();
	}
}

static int attachment_begin(struct mem_cgroup *memcg, struct settings *settings)
{
	struct farmem_attachment *att;
	int err;

	if (!(settings->swap_tiers || settings->node) || !settings->bpffs_dir || !settings->hotness)
		return -EINVAL;
	if (farmem_nr_attachments() == FARMEM_MAX_ATTACHMENTS)
		return -ENOSPC;
	att = farmem_attachment_create(memcg);
	if (!att)
		return -ENOMEM;
	apply_settings(att, settings);
	err = farmem_attachment_insert(att);
	if (err) {
		farmem_attachment_destroy(att);
		return err;
	}
	__module_get(THIS_MODULE);
	farmem_attachment_start(att);
	return 0;
}

static int attach_locked(struct mem_cgroup *memcg, struct settings *settings)
{
	struct farmem_attachment *att = xa_load(&farmem_attachments, farmem_memcg_id(memcg));

	lockdep_assert_held(&farmem_lock);
	if (!parent_mem_cgroup(memcg))
		return -EOPNOTSUPP;
	/* The memory controller was switched off and on again, and the reaper has not come yet. */
	if (att && att->memcg != memcg)
		return -ENOENT;
	if (!att)
		return attachment_begin(memcg, settings);
	apply_settings(att, settings);
	/* Its file system was unmounted, and a link left in it would keep any other policy out. */
	if (settings->bpffs_dir && settings->bpffs_dir != att->life->bpffs_dir)
		farmem_bpffs_remove(settings->bpffs_dir);
	farmem_attachment_watch_now(att);
	return 0;
}

int farmem_attach(const struct farmem_attach *attach)
{
	struct mem_cgroup *memcg __free(mem_cgroup_put) = NULL;
	struct settings settings = {};
	int err;

	if (attach->flags || attach->reserved || attach->zero ||
	    attach->granularity >= FARMEM_NR_GRANULARITIES ||
	    attach->overflow >= FARMEM_NR_OVERFLOWS)
		return -EINVAL;
	memcg = farmem_memcg_from_fd(attach->cgroup_fd);
	if (IS_ERR(memcg))
		return PTR_ERR(memcg);
	err = get_settings(&settings, attach) ?: mutex_lock_interruptible(&farmem_lock);
	if (!err) {
		err = attach_locked(memcg, &settings);
		mutex_unlock(&farmem_lock);
	}
	put_settings(&settings);
	return err;
}

/* Without farmem_lock, since this lasts as long as an outage does. */
static int detach_recall(struct farmem_detach *detach)
{
	struct farmem_attachment *att __free(farmem_attachment) =
		farmem_attachment_get_id(detach->cgroup_id);
	int err;

	detach->left_bytes = 0;
	if (!att)
		return -ENOENT;
	if (mutex_lock_interruptible(&att->life->recall_lock))
		return -EINTR;
	err = READ_ONCE(att->state) >= FARMEM_RECALLED ? 0 : farmem_recall(att, detach);
	mutex_unlock(&att->life->recall_lock);
	return err;
}

int farmem_detach(struct farmem_detach *detach)
{
	struct farmem_attachment *att;
	int err = detach->flags & ~FARMEM_DETACH_FORCE ? -EINVAL : detach_recall(detach);

	if (err)
		return err;
	guard(mutex)(&farmem_lock);
	/* Another detach may have come first, and even a new attach after it. */
	att = xa_load(&farmem_attachments, detach->cgroup_id);
	if (att && READ_ONCE(att->state) == FARMEM_RECALLED)
		attachment_end(att);
	return 0;
}
