/* SPDX-License-Identifier: GPL-2.0 */
/* A backend is a store with a swap device in front of it, or else a node. */
#ifndef FARMEM_BACKEND_H
#define FARMEM_BACKEND_H

#include "backends/health.h"
#include "backends/store.h"
#include "backends/turns.h"
#include "backends/wear.h"

struct farmem_backend_stats {
	struct farmem_backend_counters counters;
	u64 read_latency[FARMEM_LATENCY_BUCKETS];
	u64 read_latency_sum_ns;
	u64 in_flight[2 * FARMEM_NR_WATCHES]; /* requests, by watch and epoch; see health.c */
};

/* Lives as long as an attachment names it, or its swap device is held. */
struct farmem_backend {
	struct farmem_store *store; /* NULL for a node */
	int nid; /* negative unless it is a node */
	struct farmem_backend_stats __percpu *stats;
	struct gendisk *disk;
	unsigned int swap_type; /* where it was last found swapped on */
	u32 slots;
	u32 kept_cursor; /* where the next search for kept copies starts */
	u64 next_kept_search;
	u32 index;
	u32 kind;
	u32 attachments;
	bool dying; /* this and @swapoff_possible are written under the disk's open_mutex */
	bool swapoff_possible;
	atomic_t bulk_reads;
	struct farmem_monitor monitor;
	struct farmem_wear wear;
	struct farmem_turns turns;
	char name[FARMEM_NAME_LEN];
	char spec[FARMEM_SPEC_LEN];
};

/**
 * farmem_backend_add() - create a backend and add it to the table
 * @add: the request, whose strings are terminated; gets the backend's index
 *
 * Context: The ioctl's process, whose memory and descriptors the request names. May sleep. Takes
 * backends_lock for writing.
 * Return: 0, -EINVAL, -ERANGE, -EEXIST, -ENOSPC if the table is full, or an error from creating the
 * store, node or disk.
 */
int farmem_backend_add(struct farmem_backend_add *add);

/**
 * farmem_backend_remove() - remove a backend from the table and destroy it
 * @name: its name
 *
 * Context: May sleep. Takes backends_lock for writing.
 * Return: 0, -ENOENT, or -EBUSY if it is attached, is being probed, or its disk is open.
 */
int farmem_backend_remove(const char *name);

/**
 * farmem_backend_info() - describe the first backend at or after an index
 * @info: has the index and flags, and gets the description
 *
 * Context: May sleep. Takes backends_lock for reading.
 * Return: 0, -EINVAL for an unknown flag, or -ENOENT if there is no such backend.
 */
int farmem_backend_info(struct farmem_backend_info *info);

/**
 * farmem_backend_control() - pass a command to a backend's store
 * @control: the request, whose name is terminated
 *
 * Context: The ioctl's process. May sleep. Holds backends_lock for reading during the command.
 * Return: The store's result, -ENOENT, or -EOPNOTSUPP if the backend takes no commands.
 */
long farmem_backend_control(const struct farmem_backend_control *control);

/**
 * farmem_backend_is_ready() - test whether a backend can be attached
 * @backend: the backend
 *
 * Context: Any context but an interrupt.
 * Return: True if it is swapped on, or is a node.
 */
bool farmem_backend_is_ready(struct farmem_backend *backend);

/**
 * farmem_backend_attach() - find a backend, and keep it from being removed
 * @name: its name
 *
 * Context: May sleep. Takes backends_lock for writing.
 * Return: The backend, for farmem_backend_detach(), or NULL if it does not exist or is not ready.
 */
struct farmem_backend *farmem_backend_attach(const char *name);

/**
 * farmem_backend_detach() - undo farmem_backend_attach()
 * @backend: the backend, or NULL
 *
 * Context: May sleep. Takes backends_lock for writing.
 */
void farmem_backend_detach(struct farmem_backend *backend);

/**
 * farmem_backend_get_swapdev() - hold a backend's swap device
 * @backend: the backend
 *
 * Context: Any context but an interrupt. Takes Linux's swap spinlocks to claim a new device.
 * Return: The device, for farmem_swapdev_put(), or NULL if the backend is not swapped on.
 */
struct farmem_swapdev *farmem_backend_get_swapdev(struct farmem_backend *backend);

/**
 * farmem_backend_get_type() - hold a swap device, if it is a backend's
 * @type: Linux's number for the device, below FARMEM_SWAPDEV_TYPES
 *
 * Context: Any context.
 * Return: The device, for farmem_swapdev_put(), or NULL.
 */
struct farmem_swapdev *farmem_backend_get_type(unsigned int type);

/**
 * farmem_backend_distrust_copies() - dirty all pages with kept copies, so reclaim drops none
 * @backend: the backend that has the copies
 *
 * Context: May sleep.
 */
void farmem_backend_distrust_copies(struct farmem_backend *backend);

/**
 * farmem_io_submit() - start a read or a write
 * @backend: a swap-like backend
 * @io: has its kind, pages and ->done(), which runs once, perhaps before this call returns
 *
 * Context: May sleep briefly. The caller holds the swap device until this call, and any ->poll(),
 * has returned.
 */
void farmem_io_submit(struct farmem_backend *backend, struct farmem_io *io);

/**
 * farmem_backend_is_node() - tell a node from a swap-like backend
 * @backend: the backend
 *
 * Context: Any context.
 * Return: True for a node, which has no store and no disk.
 */
static inline bool farmem_backend_is_node(const struct farmem_backend *backend)
{
	return backend->kind == FARMEM_STORE_NODE;
}

/* block.c */

/* Identifies the block devices that a store has claimed. */
extern const struct blk_holder_ops farmem_block_holder;

/* node.c */

/*
 * A page on a node causes no fault, and PSI does not see slow loads. So each use of such a page is
 * assumed to cost this much.
 */
#define FARMEM_NODE_MISS_NS (10 * NSEC_PER_USEC)

/**
 * farmem_node_claim() - reserve a NUMA node for one backend
 * @config: a struct farmem_node_config, copied from user space
 * @config_size: its size in bytes
 *
 * Context: Any context.
 * Return: The node id, -EINVAL, -ENODEV unless the node has memory and no CPUs, or -EBUSY.
 */
int farmem_node_claim(const void *config, size_t config_size);

/**
 * farmem_node_release() - free a node's shadow frames, and undo farmem_node_claim()
 * @nid: the node
 *
 * Context: May sleep.
 */
void farmem_node_release(int nid);

/**
 * farmem_node_room_on() - count the pages that a node can take, if its shadow frames are freed
 * @nid: the node
 * @capacity: the size of its backend, in pages
 *
 * Context: Any context.
 * Return: min(@capacity - usage of all attachments, free + shadow frames), which may be negative.
 */
long farmem_node_room_on(int nid, long capacity);

/**
 * farmem_node_describe() - report a node's usage, and whether its memory has gone
 * @nid: the node
 * @info: gets the figures
 *
 * Context: Any context.
 */
void farmem_node_describe(int nid, struct farmem_backend_info *info);

/* zram.c */

/**
 * farmem_zram_init() - create the slab cache that all zram stores share
 *
 * Context: May sleep.
 * Return: 0 or -ENOMEM.
 */
int farmem_zram_init(void);

/**
 * farmem_zram_exit() - undo farmem_zram_init()
 *
 * Context: May sleep. No zram store is left.
 */
void farmem_zram_exit(void);

/* disk.c */

extern const struct block_device_operations farmem_disk_ops;

/**
 * farmem_disks_init() - reserve the requests that all disks share
 *
 * Context: May sleep.
 * Return: 0 or -ENOMEM.
 */
int farmem_disks_init(void);

/**
 * farmem_disks_exit() - undo farmem_disks_init()
 *
 * Context: Process context. No disk is left.
 */
void farmem_disks_exit(void);

/**
 * farmem_disk_create() - add a backend's block device, /dev/farmem<index>
 * @backend: a swap-like backend that has its index
 *
 * Context: Under backends_lock, held for writing. May sleep.
 * Return: 0 or a negative errno.
 */
int farmem_disk_create(struct farmem_backend *backend);

/**
 * farmem_disk_destroy() - remove a backend's block device
 * @backend: a swap-like backend
 *
 * Context: Under backends_lock, held for writing. May sleep. Takes the disk's open_mutex.
 * Return: 0, or -EBUSY if the disk is open, as it is while swapped on.
 */
int farmem_disk_destroy(struct farmem_backend *backend);

/**
 * farmem_disks_exist() - test whether there is any swap-like backend
 *
 * Context: Any context.
 * Return: True if there is, whether or not it is swapped on.
 */
bool farmem_disks_exist(void);

/**
 * farmem_disk_hold_off_swapoff() - keep swapoff from starting during a bulk read
 * @backend: the backend to be read
 *
 * Context: Any context. The caller holds the swap device.
 * Return: True if the read may start; farmem_disk_allow_swapoff() must then follow. False if a
 * swapoff may be under way.
 */
bool farmem_disk_hold_off_swapoff(struct farmem_backend *backend);

/**
 * farmem_disk_allow_swapoff() - undo a successful farmem_disk_hold_off_swapoff()
 * @backend: the backend
 *
 * Context: Any context, once the read's frames are up to date or out of the swap cache.
 */
void farmem_disk_allow_swapoff(struct farmem_backend *backend);

/**
 * farmem_backend_of() - find the backend behind a swap device
 * @dev: a device that the caller holds
 *
 * Context: Any context.
 * Return: The backend, or NULL if the device is not farmem's.
 */
static inline struct farmem_backend *farmem_backend_of(struct farmem_swapdev *dev)
{
	return farmem_swapdev_private(dev);
}

#endif
