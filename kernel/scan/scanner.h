/* SPDX-License-Identifier: GPL-2.0 */
/* An attachment's scans, and the sweeps, promotions and hotness map that go with them. */
#ifndef FARMEM_SCANNER_H
#define FARMEM_SCANNER_H

#include "extent/space.h"

struct bpf_map;
struct farmem_meter;

/* An attachment's page cache by idle time, in stamps. */
struct farmem_cache_ages {
	u32 counting[FARMEM_AGE_BUCKETS]; /* the sweep's */
	u32 counted[FARMEM_AGE_BUCKETS]; /* under the scanner's @ages_lock */
};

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
	unsigned long quota_rest; /* the least pause under a cpu.max, in jiffies */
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

/* scanner.c */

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
 * farmem_scanner_hurry() - have the next scan begin now
 * @att: the attachment, to which the caller has a reference
 *
 * Context: Any context.
 */
void farmem_scanner_hurry(struct farmem_attachment *att);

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

/* sweep.c. How long the pages that no scan sees have been idle: page cache, and unmapped tmpfs. */

/**
 * farmem_sweep_if_due() - sweep the machine's frames for all attachments
 * @meter: the scan's, whose payer pays if only a sample of the frames is swept
 *
 * It does nothing if a sweep is running, or if the last one is too recent.
 *
 * Context: Any attachment's scan. Sleeps. Tries sweep_lock.
 */
void farmem_sweep_if_due(struct farmem_meter *meter);

/**
 * farmem_sweep_relax() - go back to stamping a sample of frames if no service is tracked
 *
 * That frees all stamps. If a sweep is running, this is left to the sweep.
 *
 * Context: Sleeps. Tries sweep_lock.
 */
void farmem_sweep_relax(void);

/**
 * farmem_sweep_read() - report an attachment's page cache by idle time
 * @att: the attachment
 * @pages: gets FARMEM_AGE_BUCKETS counts, but is left alone if no frame is stamped
 *
 * Context: Process context. Does not sleep. Takes the scanner's @ages_lock.
 */
void farmem_sweep_read(struct farmem_attachment *att, u64 *pages);

/**
 * farmem_sweep_bytes() - measure the memory that sweeps use
 *
 * Context: Any. Takes no lock.
 * Return: The size of the stamps and the doubts, in bytes.
 */
size_t farmem_sweep_bytes(void);

/**
 * farmem_sweep_exit() - free the stamps and the doubts
 *
 * Context: Module unload, or a failed load, with no scan left. Sleeps.
 */
void farmem_sweep_exit(void);

/* hotness.c */

/**
 * farmem_hotness_get() - look up a hotness map and check its layout
 * @fd: a file descriptor of the current process
 *
 * Context: Process context.
 * Return: A reference to the map, or an ERR_PTR(), which is -EINVAL for the wrong kind of map.
 */
struct bpf_map *farmem_hotness_get(int fd);

/**
 * farmem_hotness_bytes() - measure a hotness map
 * @map: the map
 *
 * Context: Does not sleep.
 * Return: The memory that it uses, in bytes.
 */
size_t farmem_hotness_bytes(struct bpf_map *map);

/**
 * farmem_hotness_put() - drop a reference from farmem_hotness_get()
 * @map: the map, NULL or an ERR_PTR()
 *
 * Context: Process context.
 */
void farmem_hotness_put(struct bpf_map *map);

/**
 * farmem_hotness_publish() - add or update an extent's entry
 * @map: the map
 * @pid: the process
 * @address: the start of the extent
 * @hotness: the new value
 *
 * If the map is full, a new extent is left out.
 *
 * Context: A scan, under the scanner's @running mutex. Does not sleep.
 */
void farmem_hotness_publish(struct bpf_map *map, u32 pid, unsigned long address,
			    const struct farmem_hotness *hotness);

/**
 * farmem_hotness_prune() - remove the entries of processes and extents that are gone
 * @att: the attachment
 * @map: its hotness map
 *
 * Context: A scan, under the scanner's @running mutex. May sleep.
 */
void farmem_hotness_prune(struct farmem_attachment *att, struct bpf_map *map);

/* promote.c. Bringing pages from the node to local memory. */

/**
 * farmem_promote() - move pages of one extent from the node to local memory
 * @att: the attachment
 * @space: the address space
 * @address: the start of the extent
 * @pages: a bit for each page to move, which is cleared as the work proceeds
 *
 * It gives up on the rest if the evictors cannot make room.
 *
 * Context: A scan, with no walk open. Sleeps. Takes the walk lock and the mmap lock.
 * Return: The number of pages that their cpuset or memory policy keeps on the node.
 */
unsigned int farmem_promote(struct farmem_attachment *att, struct farmem_space *space,
			    unsigned long address, unsigned long *pages);

/**
 * farmem_promote_all() - move all of a process's pages off the node, for a detach
 * @att: the attachment
 * @space: the address space
 *
 * Pages that cannot be moved stay on the node, where they do no harm.
 *
 * Context: Sleeps. Takes the mmap lock, but not the walk lock.
 * Return: 0, even if pages stay, or -EINTR.
 */
int farmem_promote_all(struct farmem_attachment *att, struct farmem_space *space);

#endif
