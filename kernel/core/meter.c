// SPDX-License-Identifier: GPL-2.0
/*
 * Each cgroup with a cpu.max has an account, which all the workers that work below it draw on:
 *
 *   credit += quota - 7/8 * the time of the cgroup's own threads - the workers' time
 *
 * Linux holds the threads to the quota, so the sum stays within 9/8 of it, and threads that never
 * sleep still leave the workers 1/8. To learn the threads' time is costly, so an account is
 * settled only when its credit runs out.
 */
#include <linux/slab.h>

#include "core/meter.h"

#define WORKERS_SHARE 8
/* The most credit that an account can save up is its quota for this long. */
#define BURST_NS (NSEC_PER_SEC / 4)
/* With the longest period and cpu.max.burst, threads can run ahead of their quota by so much. */
#define THREADS_BURST_NS (2 * NSEC_PER_SEC)
#define MIN_REST (HZ / 20)
#define MAX_REST HZ
#define STALE_NS (60 * NSEC_PER_SEC)

/* Times are in nanoseconds. */
struct account {
	atomic64_t billed; /* to workers, since it was settled */
	unsigned int limit; /* under another, it starts afresh */
	unsigned long rest_until; /* in jiffies */
	s64 credit; /* as it was settled */
	u64 settled;
	u64 usage; /* in cpu.stat, then */
	u64 threads_may_use; /* real-time threads ignore the quota, and must not starve workers */
	struct rcu_head rcu;
};

/* By cgroup id, and found under RCU. The lock is for adding, settling and removing. */
static DEFINE_XARRAY(accounts);
static DEFINE_MUTEX(accounts_lock);

static u64 quota_for(u64 ns, unsigned int limit)
{
	return mul_u64_u32_div(min(ns, STALE_NS), limit, FARMEM_ONE_CPU);
}

static unsigned long rest_of(const struct account *account)
{
	unsigned long rest = READ_ONCE(account->rest_until) - jiffies;

	return rest <= MAX_REST ? rest : 0;
}

static bool has_credit(const struct account *account)
{
	return READ_ONCE(account->credit) > atomic64_read(&account->billed);
}

static void close_account(unsigned long id)
{
	struct account *account = xa_erase(&accounts, id);

	if (account)
		kfree_rcu(account, rcu);
}

static void close_accounts(u64 settled_before)
{
	struct account *account;
	unsigned long id;

	xa_for_each(&accounts, id, account)
		if (account->settled < settled_before)
			close_account(id);
}

/* If memory is short, the work goes ahead: it may be what frees some. */
static void open_account(struct mem_cgroup *memcg, unsigned int limit)
{
	struct account *account = kzalloc(sizeof(*account), GFP_NOWAIT);
	u64 now = ktime_get_ns();

	lockdep_assert_held(&accounts_lock);
	close_accounts(now - min(now, STALE_NS));
	if (!account)
		return;
	account->limit = limit;
	account->rest_until = jiffies;
	account->credit = quota_for(BURST_NS, limit);
	account->settled = now;
	account->usage = farmem_memcg_cpu_usage(memcg);
	account->threads_may_use = quota_for(THREADS_BURST_NS, limit);
	if (xa_insert(&accounts, farmem_memcg_id(memcg), account, GFP_NOWAIT))
		kfree(account);
}

static void settle(struct account *account, struct mem_cgroup *memcg)
{
	unsigned int limit = account->limit;
	u64 now = ktime_get_ns(), quota = quota_for(now - account->settled, limit);
	s64 workers = atomic64_xchg(&account->billed, 0);
	u64 usage = farmem_memcg_cpu_usage(memcg), may_use = account->threads_may_use + quota;
	u64 threads = clamp_t(s64, usage - account->usage - workers, 0, may_use);
	s64 credit = account->credit + quota - (threads - threads / WORKERS_SHARE) - workers;
	s64 burst = quota_for(BURST_NS, limit), most_debt = quota_for(THREADS_BURST_NS, limit);

	lockdep_assert_held(&accounts_lock);
	account->settled = now;
	account->usage = usage;
	account->threads_may_use = min(may_use - threads, quota_for(THREADS_BURST_NS, limit));
	WRITE_ONCE(account->credit, clamp(credit, -most_debt, burst));
	/* With next to no credit, each piece of work would settle again. */
	if (credit < burst / 8) {
		unsigned long rest = nsecs_to_jiffies(max(-credit, 0) * FARMEM_ONE_CPU / limit);

		WRITE_ONCE(account->rest_until, jiffies + clamp(rest, MIN_REST, MAX_REST));
	}
}

static bool is_up_to_date(const struct account *account, unsigned int limit)
{
	if (!account)
		return limit == FARMEM_NO_CPU_LIMIT;
	return account->limit == limit && (has_credit(account) || rest_of(account));
}

static void update_account(struct mem_cgroup *memcg)
{
	unsigned int limit = farmem_memcg_cpu_limit(memcg);
	unsigned long id = farmem_memcg_id(memcg);
	struct account *account;

	scoped_guard(rcu)
		if (is_up_to_date(xa_load(&accounts, id), limit))
			return;
	guard(mutex)(&accounts_lock);
	account = xa_load(&accounts, id);
	if (is_up_to_date(account, limit))
		return;
	if (account && account->limit == limit)
		return settle(account, memcg);
	close_account(id);
	if (limit != FARMEM_NO_CPU_LIMIT)
		open_account(memcg, limit);
}

#define for_each_account(account, memcg)                                        \
	for (; memcg && !xa_empty(&accounts); memcg = parent_mem_cgroup(memcg)) \
		if ((account = xa_load(&accounts, farmem_memcg_id(memcg))) != NULL)

unsigned long farmem_payer_rest(struct mem_cgroup *payer)
{
	struct account *account;
	unsigned long rest = 0;

	guard(rcu)();
	for_each_account(account, payer)
		rest = max(rest, rest_of(account));
	return rest;
}

unsigned int farmem_cpu_limit(struct mem_cgroup *memcg)
{
	unsigned int limit = FARMEM_NO_CPU_LIMIT;

	for (; memcg; memcg = parent_mem_cgroup(memcg))
		limit = min(limit, farmem_memcg_cpu_limit(memcg));
	return limit;
}

static void bill(struct farmem_attachment *att, struct mem_cgroup *payer, u64 ns)
{
	struct account *account;

	this_cpu_add(att->stats->worker_cpu_ns, ns);
	farmem_memcg_bill_cpu(payer, ns);
	guard(rcu)();
	for_each_account(account, payer)
		atomic64_add(ns, &account->billed);
}

static void change_payer(struct farmem_meter *meter, struct mem_cgroup *payer)
{
	u64 now = farmem_task_cpu_time();

	if (meter->payer)
		bill(meter->att, meter->payer, now - meter->billed_until);
	meter->billed_until = now;
	if (meter->att->survey || payer == meter->payer)
		return;
	farmem_memcg_hold(payer);
	mem_cgroup_put(meter->payer);
	meter->payer = payer;
}

struct farmem_meter farmem_meter_start(struct farmem_attachment *att)
{
	struct farmem_meter meter = { .att = att };

	change_payer(&meter, att->memcg);
	return meter;
}

void farmem_meter_stop(struct farmem_meter *meter)
{
	change_payer(meter, NULL);
}

bool farmem_work_for(struct farmem_meter *meter, struct mem_cgroup *payer)
{
	might_sleep();
	change_payer(meter, payer);
	for (struct mem_cgroup *memcg = meter->payer; memcg; memcg = parent_mem_cgroup(memcg))
		update_account(memcg);
	return !farmem_payer_rest(meter->payer);
}

bool farmem_work_for_mm(struct farmem_meter *meter, struct mm_struct *mm)
{
	struct mem_cgroup *payer __free(mem_cgroup_put) = farmem_get_charged(meter->att, mm);

	return farmem_work_for(meter, payer);
}

void farmem_meters_exit(void)
{
	close_accounts(U64_MAX);
}
