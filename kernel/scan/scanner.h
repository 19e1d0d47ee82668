/* SPDX-License-Identifier: GPL-2.0 */
#ifndef FARMEM_SCANNER_H
#define FARMEM_SCANNER_H

#include <linux/mutex.h>
#include <linux/workqueue.h>

#include "extent/utilisation.h"
#include "scan/sweep.h"
#include "uapi/farmem.h"

struct bpf_map;
struct farmem_attachment;

struct farmem_scanner {
	struct farmem_attachment *att;
	struct delayed_work work;
	struct mutex running; /* held for a scan; guards @hotness and @reuses */
	struct bpf_map *hotness;
	u64 reuses[FARMEM_AGE_BUCKETS]; /* the counters, as the last scan read them */

	bool node_in_use; /* by the last scan */

	/* In jiffies. */
	unsigned long attached;
	unsigned long finished;
	unsigned long rest; /* that the cost of the last scan calls for */
	unsigned int idle_scans;

	/* What the last scan found. */
	spinlock_t ages_lock;
	struct farmem_ages ages;
	u64 held_pages[FARMEM_AGE_BUCKETS];
	struct farmem_thp_tally tally;
	struct farmem_sample sample;
	struct farmem_cache_ages cache_ages;
	u64 dropped_pages;
	size_t hotness_bytes;
};

void farmem_scanner_init(struct farmem_attachment *att);
void farmem_scanner_start(struct farmem_attachment *att);
void farmem_scanner_reschedule(struct farmem_attachment *att);
int farmem_scanner_refresh(struct farmem_attachment *att);
void farmem_scanner_stop(struct farmem_attachment *att);
void farmem_scanner_destroy(struct farmem_attachment *att);
struct bpf_map *farmem_scanner_set_map(struct farmem_attachment *att, struct bpf_map *map);
void farmem_scanner_describe(struct farmem_attachment *att, struct farmem_status *status);

#endif
