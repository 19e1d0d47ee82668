/* SPDX-License-Identifier: GPL-2.0 */
/* What the module remembers of a process and its pages. It is advice: no data depends on it. */
#ifndef FARMEM_SPACE_H
#define FARMEM_SPACE_H

#include <linux/jiffies.h>
#include <linux/mm.h>
#include <linux/workqueue.h>
#include <linux/xarray.h>

#include "bpf/farmem_abi.h"
#include "scan/evenness.h"
#include "uapi/farmem.h"

struct farmem_attachment;

struct farmem_page_data {
	struct farmem_history history[FARMEM_EXTENT_PAGES];
	u32 state[FARMEM_EXTENT_PAGES];
};

/*
 * One 2 MiB extent. Found under RCU or the look lock. The fault path writes it
 * without a lock, and may lose a race with a look: a page then seems a little
 * hotter or colder than it is.
 */
struct farmem_record {
	struct farmem_page_data *pages;
	DECLARE_BITMAP(known, FARMEM_EXTENT_PAGES); /* has a history */
	DECLARE_BITMAP(local, FARMEM_EXTENT_PAGES); /* at the last look, and not evicted since */
	DECLARE_BITMAP(node, FARMEM_EXTENT_PAGES); /* at the last look */
	DECLARE_BITMAP(prefetched, FARMEM_EXTENT_PAGES);
	DECLARE_BITMAP(stuck, FARMEM_EXTENT_PAGES); /* could not be evicted during @epoch */
	struct farmem_evenness evenness;
	u32 epoch;
	u32 generation; /* of the policy that the states belong to */
	bool shared; /* it had shared pages at the last look */
	bool settled; /* no page has been moved since the last look */
	u16 accessed; /* the most pages that a look has found accessed since the last scan */
	struct rcu_head rcu;
};

/* An address space in an attachment. Found under RCU. */
struct farmem_space {
	struct mm_struct *mm; /* mmgrab() */
	u32 pid;
	refcount_t refs;
	struct xarray records; /* by address >> PMD_SHIFT */
	unsigned long nr_records;
	struct rcu_work free;
};

static inline u16 farmem_now(void)
{
	return get_jiffies_64() * MSEC_PER_SEC / (HZ * FARMEM_TICK_MS);
}

/* A fault on another CPU may have stamped the page after @now was read. */
static inline u16 farmem_idle_ticks(const struct farmem_history *history, u16 now)
{
	u16 idle = now - READ_ONCE(history->last_used);

	return idle > U16_MAX - 64 ? 0 : idle;
}

static inline unsigned int farmem_age_bucket(u16 idle_ticks)
{
	return min(fls(idle_ticks * FARMEM_TICK_MS / MSEC_PER_SEC), FARMEM_AGE_BUCKETS - 1);
}

static inline unsigned int farmem_page_index(unsigned long address)
{
	return pte_index(address);
}

static inline struct farmem_record *farmem_record_find(struct farmem_space *space,
						       unsigned long address)
{
	return xa_load(&space->records, address >> PMD_SHIFT);
}

int farmem_records_init(void);
void farmem_records_exit(void);
struct farmem_record *farmem_record_get(struct farmem_space *space, unsigned long address);
void farmem_record_remove(struct farmem_space *space, unsigned long address);
void farmem_record_adopt(struct farmem_record *record, u32 generation);

struct farmem_space *farmem_space_of(struct farmem_attachment *att, struct mm_struct *mm);
void farmem_space_add(struct farmem_attachment *att, struct mm_struct *mm);
struct farmem_space *farmem_space_get(struct farmem_attachment *att, u32 pid);
struct farmem_space *farmem_space_get_next(struct farmem_attachment *att, unsigned long *pid);
void farmem_space_put(struct farmem_space *space);
bool farmem_space_belongs(struct farmem_attachment *att, struct farmem_space *space);
bool farmem_space_within(struct farmem_space *space, struct mem_cgroup *memcg);
void farmem_spaces_refresh(struct farmem_attachment *att);
void farmem_spaces_destroy(struct farmem_attachment *att);

/* The body gets a reference, which it must put if it leaves the loop early. */
#define farmem_for_each_space(space, att, pid)                            \
	for (pid = 0; (space = farmem_space_get_next(att, &pid)) != NULL; \
	     farmem_space_put(space), pid++)

#endif
