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

/**
 * farmem_scanner_init() - set up an attachment's scanner
 * @att: the attachment
 *
 * Context: Any, before @att is in use.
 */
void farmem_scanner_init(struct farmem_attachment *att);

/**
 * farmem_scanner_start() - find the attachment's processes, and queue its first scan
 * @att: the attachment
 *
 * Context: May sleep.
 */
void farmem_scanner_start(struct farmem_attachment *att);

/**
 * farmem_scanner_reschedule() - move the next scan after the interval may have changed
 * @att: the attachment
 *
 * It never delays the first scan.
 *
 * Context: Does not sleep, so a policy's hook may call it.
 */
void farmem_scanner_reschedule(struct farmem_attachment *att);

/**
 * farmem_scanner_refresh() - wait for a scan, unless one ended within the last second
 * @att: the attachment, to which the caller has a reference
 *
 * Context: Sleeps interruptibly. The caller holds no lock that a scan takes.
 * Return: 0 or -EINTR.
 */
int farmem_scanner_refresh(struct farmem_attachment *att);

/**
 * farmem_scanner_stop() - stop scanning for good
 * @att: the attachment
 *
 * Context: Sleeps until a running scan has ended.
 */
void farmem_scanner_stop(struct farmem_attachment *att);

/**
 * farmem_scanner_destroy() - drop the scanner's hotness map
 * @att: an attachment that has stopped, or never started
 *
 * Context: Process context.
 */
void farmem_scanner_destroy(struct farmem_attachment *att);

/**
 * farmem_scanner_set_map() - replace the hotness map
 * @att: the attachment
 * @map: the new map, whose reference passes to the scanner
 *
 * Context: Takes the scanner's @running mutex, and so sleeps until a running scan has ended.
 * Return: The old map, for the caller to put, or NULL.
 */
struct bpf_map *farmem_scanner_set_map(struct farmem_attachment *att, struct bpf_map *map);

/**
 * farmem_scanner_describe() - report the scan interval and what the last scan found
 * @att: the attachment
 * @status: gets them, and its overhead_bytes is set to the size of the hotness map
 *
 * Context: Process context. Does not sleep. Takes the scanner's @ages_lock.
 */
void farmem_scanner_describe(struct farmem_attachment *att, struct farmem_status *status);

#endif
