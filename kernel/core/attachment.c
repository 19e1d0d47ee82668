// SPDX-License-Identifier: GPL-2.0
/* The table of attachments, and their lives. */
#include <linux/file.h>
#include <linux/magic.h>
#include <linux/module.h>

#include "backends/backend.h"
#include "core/attachment.h"
#include "hooks/swap.h"
#include "scan/hotness.h"

DEFINE_MUTEX(farmem_lock);
DEFINE_XARRAY(farmem_attachments);
static unsigned int nr_attachments;

static unsigned long id_of(struct mem_cgroup *memcg)
{
	return cgroup_id(memcg->css.cgroup);
}

struct farmem_attachment *farmem_attachment_nearest(struct mem_cgroup *memcg)
{
	for (; memcg; memcg = parent_mem_cgroup(memcg)) {
		struct farmem_attachment *att = xa_load(&farmem_attachments, id_of(memcg));

		if (att && att->memcg == memcg)
			return att;
	}
	return NULL;
}

unsigned int farmem_nr_attachments(void)
{
	return data_race(nr_attachments);
}

bool farmem_attachment_covers(struct farmem_attachment *att, struct mem_cgroup *memcg)
{
	guard(rcu)();
	return memcg == att->memcg || farmem_attachment_nearest(memcg) == att;
}

bool farmem_attachment_owns(struct farmem_attachment *att, struct swap_info_struct *si,
			    pgoff_t offset)
{
	guard(rcu)();
	return farmem_attachment_covers(att, farmem_slot_owner(si, offset));
}

struct farmem_attachment *farmem_attachment_tryget(struct farmem_attachment *att)
{
	return att && percpu_ref_tryget_live_rcu(&att->users) ? att : NULL;
}

struct farmem_attachment *farmem_attachment_get(struct mem_cgroup *memcg)
{
	guard(rcu)();
	return farmem_attachment_tryget(farmem_attachment_nearest(memcg));
}

struct farmem_attachment *farmem_attachment_get_mm(struct mm_struct *mm)
{
	guard(rcu)();
	return farmem_attachment_tryget(
		farmem_attachment_nearest(mem_cgroup_from_task(rcu_dereference(mm->owner))));
}

struct farmem_attachment *farmem_attachment_get_id(u64 cgroup_id)
{
	guard(rcu)();
	return farmem_attachment_tryget(xa_load(&farmem_attachments, cgroup_id));
}

struct farmem_attachment *farmem_attachment_get_next(unsigned long *cgroup_id)
{
	struct farmem_attachment *att;

	guard(rcu)();
	xa_for_each_start(&farmem_attachments, *cgroup_id, att, *cgroup_id)
		if (farmem_attachment_tryget(att))
			return att;
	return NULL;
}

/* Frees a whole one, or part of one. Nothing uses it any more. */
void farmem_attachment_destroy(struct farmem_attachment *att)
{
	farmem_spaces_destroy(att);
	farmem_scanner_destroy(att);
	farmem_services_destroy(att);
	farmem_swap_tiers_put(rcu_dereference_protected(att->swap_tiers, true));
	farmem_backend_detach(rcu_dereference_protected(att->tier.backend, true));
	farmem_pins_put(att->pins);
	percpu_ref_exit(&att->users);
	free_percpu(att->stats);
	kfree(att->look_pages);
	css_put(&att->memcg->css);
	kvfree(att);
}

/*
 * For one that can no longer be looked up. The order follows who can start whom: faults, the watch
 * and the scanner start evictors, and any policy hook can queue requests and prefetches.
 */
void farmem_attachment_stop(struct farmem_attachment *att)
{
	WRITE_ONCE(att->closing, true);
	farmem_evictors_release_waiters(att);
	/* This includes a grace period, which ends the lookups that took no reference. */
	percpu_ref_kill(&att->users);
	wait_for_completion(&att->unused);
	/* Again: a recall that failed just now has cleared it. */
	WRITE_ONCE(att->closing, true);

	disable_delayed_work_sync(&att->watch);
	farmem_policy_remove(&att->controller, NULL, false);
	farmem_policy_remove(&att->policy, NULL, false);
	farmem_scanner_stop(att);
	farmem_services_stop(att);
	farmem_requests_stop(att);
	farmem_prefetcher_stop(att);
	farmem_evictors_stop(att);
}

static void end(struct farmem_attachment *att)
{
	lockdep_assert_held(&farmem_lock);
	xa_erase(&farmem_attachments, id_of(att->memcg));
	nr_attachments--;
	farmem_attachment_stop(att);
	/* The cgroup was removed, and a process that had moved out may live on. */
	if (!att->recalled && page_counter_read(&att->memcg->swap))
		farmem_drop_shadows(att);

	farmem_pins_remove(att->pins);
	farmem_attachment_destroy(att);
	module_put(THIS_MODULE);
}

/*
 * A worker or a recall may wait for a device that hangs, and farmem_lock must not, so the watch
 * calls again. A recall that begins once the cgroup is gone reads nothing.
 */
static void reap(struct work_struct *work)
{
	struct farmem_attachment *att;
	unsigned long id;

	guard(mutex)(&farmem_lock);
	xa_for_each(&farmem_attachments, id, att)
		if (farmem_cgroup_is_gone(att) && !mutex_is_locked(&att->recall_lock) &&
		    farmem_attachment_quiesce(att))
			end(att);
}

/* Apart from the watch, which end() waits for. */
static DECLARE_WORK(reaper, reap);

void farmem_attachments_reap(void)
{
	queue_work(farmem_wq, &reaper);
}

static void last_user_left(struct percpu_ref *users)
{
	complete(&container_of(users, struct farmem_attachment, users)->unused);
}

struct farmem_attachment *farmem_attachment_create(struct mem_cgroup *memcg)
{
	struct farmem_attachment *att = kvzalloc(sizeof(*att), GFP_KERNEL);

	if (!att)
		return NULL;
	css_get(&memcg->css);
	att->memcg = memcg;
	att->local_limit = FARMEM_NO_BUDGET;
	att->policy_budget = FARMEM_NO_BUDGET;
	att->granularity = FARMEM_GRANULARITY_AUTO;
	att->move_after_seconds = FARMEM_MOVE_AFTER_SECONDS;
	att->overflow = true;
	att->tier.nid = NUMA_NO_NODE;
	xa_init(&att->spaces);
	mutex_init(&att->look_lock);
	mutex_init(&att->recall_lock);
	init_completion(&att->unused);
	INIT_DELAYED_WORK(&att->watch, farmem_watch_work);
	farmem_policy_init(att);
	farmem_prefetcher_init(att);
	farmem_evictors_init(att);
	farmem_requests_init(att);
	farmem_scanner_init(att);
	att->stats = alloc_percpu(struct farmem_stats);
	att->look_pages = kmalloc(sizeof(*att->look_pages), GFP_KERNEL);
	if (farmem_services_init(att) || !att->stats || !att->look_pages ||
	    percpu_ref_init(&att->users, last_user_left, 0, GFP_KERNEL)) {
		farmem_attachment_destroy(att);
		return NULL;
	}
	return att;
}

void farmem_attachment_start(struct farmem_attachment *att)
{
	att->watched_budget = farmem_budget(att);
	farmem_scanner_start(att);
	farmem_attachment_watch_now(att);
}

/* What an attach request names, looked up before anything changes. */
struct settings {
	struct farmem_swap_tiers *swap_tiers;
	struct farmem_backend *node;
	struct dentry *pins;
	struct bpf_map *hotness;
	unsigned long local_limit;
	u32 granularity;
	u32 overflow;
	u32 move_after_seconds;
	u32 pressure_target_ppm;
};

static void put_settings(struct settings *settings)
{
	if (!IS_ERR(settings->swap_tiers))
		farmem_swap_tiers_put(settings->swap_tiers);
	farmem_backend_detach(settings->node);
	if (!IS_ERR(settings->pins))
		farmem_pins_put(settings->pins);
	if (!IS_ERR(settings->hotness))
		farmem_hotness_put(settings->hotness);
}

static int get_settings(struct settings *settings, const struct farmem_attach *attach)
{
	if (attach->local_bytes && attach->local_bytes < FARMEM_MIN_LOCAL_BYTES)
		return -ERANGE;
	if (attach->pressure_target_ppm > FARMEM_MAX_PRESSURE_PPM &&
	    attach->pressure_target_ppm != FARMEM_NEVER)
		return -EINVAL;
	settings->pressure_target_ppm = attach->pressure_target_ppm;
	settings->local_limit = min_t(u64, attach->local_bytes >> PAGE_SHIFT, FARMEM_NO_BUDGET);
	settings->granularity = attach->granularity;
	settings->overflow = attach->overflow;
	settings->move_after_seconds = attach->move_after_seconds;
	if (attach->backend[0])
		settings->swap_tiers = farmem_swap_tiers_get(attach->backend, &settings->node);
	if (IS_ERR(settings->swap_tiers))
		return PTR_ERR(settings->swap_tiers);
	if (attach->pin_fd != -1)
		settings->pins = farmem_pins_get(attach->pin_fd);
	if (attach->hotness_fd != -1)
		settings->hotness = farmem_hotness_get(attach->hotness_fd);
	return PTR_ERR_OR_ZERO(settings->pins) ?: PTR_ERR_OR_ZERO(settings->hotness);
}

/* Cannot fail. What was replaced is left in @settings. */
static void apply(struct farmem_attachment *att, struct settings *settings)
{
	if (settings->local_limit)
		WRITE_ONCE(att->local_limit, settings->local_limit);
	if (settings->granularity)
		WRITE_ONCE(att->granularity, settings->granularity);
	if (settings->overflow)
		WRITE_ONCE(att->overflow, settings->overflow == FARMEM_OVERFLOW_ON);
	if (settings->move_after_seconds)
		WRITE_ONCE(att->move_after_seconds, settings->move_after_seconds);
	if (settings->pressure_target_ppm == FARMEM_NEVER)
		WRITE_ONCE(att->pressure_target_ppm, 0);
	else if (settings->pressure_target_ppm)
		WRITE_ONCE(att->pressure_target_ppm, settings->pressure_target_ppm);
	if (settings->pins)
		swap(att->pins, settings->pins);
	if (settings->hotness)
		settings->hotness = farmem_scanner_set_map(att, settings->hotness);
	if (settings->swap_tiers || settings->node) {
		settings->node = farmem_tier_set(att, settings->node);
		WRITE_ONCE(att->least_budget, 0);
		settings->swap_tiers = rcu_replace_pointer(att->swap_tiers, settings->swap_tiers,
							   lockdep_is_held(&farmem_lock));
		if (settings->swap_tiers || settings->node)
			synchronize_rcu_expedited();
	}
}

static int begin(struct mem_cgroup *memcg, struct settings *settings)
{
	struct farmem_attachment *att;
	int err;

	if (!(settings->swap_tiers || settings->node) || !settings->pins || !settings->hotness)
		return -EINVAL;
	if (nr_attachments == FARMEM_MAX_ATTACHMENTS)
		return -ENOSPC;
	att = farmem_attachment_create(memcg);
	if (!att)
		return -ENOMEM;
	apply(att, settings);
	err = xa_insert(&farmem_attachments, id_of(memcg), att, GFP_KERNEL);
	if (err) {
		farmem_attachment_destroy(att);
		return err;
	}
	nr_attachments++;
	__module_get(THIS_MODULE);
	farmem_attachment_start(att);
	return 0;
}

struct mem_cgroup *farmem_memcg_get(int fd)
{
	CLASS(fd, dir)(fd);
	struct cgroup_subsys_state *css;
	struct dentry *dentry;

	if (fd_empty(dir))
		return ERR_PTR(-EBADF);
	dentry = fd_file(dir)->f_path.dentry;
	if (dentry->d_sb->s_magic != CGROUP2_SUPER_MAGIC || !d_is_dir(dentry))
		return ERR_PTR(-EOPNOTSUPP);
	css = kcall(css_tryget_online_from_dir)(dentry, &memory_cgrp_subsys);
	if (IS_ERR(css))
		return ERR_PTR(IS_DEADDIR(d_inode(dentry)) ? -ENOENT : -EOPNOTSUPP);
	return mem_cgroup_from_css(css);
}

static int attach_locked(struct mem_cgroup *memcg, struct settings *settings)
{
	struct farmem_attachment *att = xa_load(&farmem_attachments, id_of(memcg));

	if (!parent_mem_cgroup(memcg))
		return -EOPNOTSUPP;
	/* The memory controller was switched off and on again, and the reaper has not come yet. */
	if (att && att->memcg != memcg)
		return -ENOENT;
	if (!att)
		return begin(memcg, settings);
	apply(att, settings);
	/* Its file system was unmounted, and a link left in it would keep any other policy out. */
	if (settings->pins && settings->pins != att->pins)
		farmem_pins_remove(settings->pins);
	farmem_attachment_watch_now(att);
	return 0;
}

int farmem_attach(const struct farmem_attach *attach)
{
	struct settings settings = {};
	struct mem_cgroup *memcg;
	int err;

	if (attach->flags || attach->reserved || attach->zero ||
	    attach->granularity >= FARMEM_NR_GRANULARITIES ||
	    attach->overflow >= FARMEM_NR_OVERFLOWS)
		return -EINVAL;
	memcg = farmem_memcg_get(attach->cgroup_fd);
	if (IS_ERR(memcg))
		return PTR_ERR(memcg);
	err = get_settings(&settings, attach) ?: mutex_lock_interruptible(&farmem_lock);
	if (!err) {
		err = attach_locked(memcg, &settings);
		mutex_unlock(&farmem_lock);
	}
	put_settings(&settings);
	css_put(&memcg->css);
	return err;
}

/* Without farmem_lock, since this lasts as long as an outage does. */
static int recall(struct farmem_detach *detach)
{
	struct farmem_attachment *att __free(farmem_attachment) =
		farmem_attachment_get_id(detach->cgroup_id);
	int err;

	detach->left_bytes = 0;
	if (!att)
		return -ENOENT;
	if (mutex_lock_interruptible(&att->recall_lock))
		return -EINTR;
	err = att->recalled ? 0 : farmem_recall(att, detach);
	WRITE_ONCE(att->recalled, !err);
	mutex_unlock(&att->recall_lock);
	return err;
}

int farmem_detach(struct farmem_detach *detach)
{
	struct farmem_attachment *att;
	int err = detach->flags & ~FARMEM_DETACH_FORCE ? -EINVAL : recall(detach);

	if (err)
		return err;
	guard(mutex)(&farmem_lock);
	/* Another detach may have come first, and even a new attach after it. */
	att = xa_load(&farmem_attachments, detach->cgroup_id);
	if (att && READ_ONCE(att->recalled))
		end(att);
	return 0;
}
