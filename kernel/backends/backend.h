/* SPDX-License-Identifier: GPL-2.0 */
/* A backend is a store with a swap device in front of it, or else a node. */
#ifndef FARMEM_BACKEND_H
#define FARMEM_BACKEND_H

#include "backends/health.h"
#include "backends/store.h"
#include "backends/wear.h"

struct farmem_backend_stats {
	struct farmem_backend_counters counters;
	u64 read_latency[FARMEM_LATENCY_BUCKETS];
	u64 read_latency_sum_ns;
	u64 in_flight[2]; /* requests, by their epoch; see health.c */
};

/* Lives as long as an attachment names it, or its swap device is held. */
struct farmem_backend {
	struct farmem_store *store; /* NULL for a node */
	int nid; /* negative unless it is a node */
	struct farmem_backend_stats __percpu *stats;
	struct gendisk *disk;
	unsigned int swap_type; /* where it was last found swapped on */
	u32 slots;
	u32 kept_cursor; /* where the search for kept copies goes on */
	u64 next_kept_search;
	u32 index;
	u32 kind;
	u32 attachments;
	bool dying; /* under the disk's open_mutex, like the next */
	bool swapoff_possible;
	atomic_t bulk_reads;
	struct farmem_monitor monitor;
	struct farmem_wear wear;
	char name[FARMEM_NAME_LEN];
	char spec[FARMEM_SPEC_LEN];
};

int farmem_backend_add(struct farmem_backend_add *add);
int farmem_backend_remove(const char *name);
int farmem_backend_info(struct farmem_backend_info *info);
long farmem_backend_control(const struct farmem_backend_control *control);

bool farmem_backend_is_ready(struct farmem_backend *backend);
struct farmem_backend *farmem_backend_attach(const char *name);
void farmem_backend_detach(struct farmem_backend *backend);

struct farmem_swapdev *farmem_backend_get_swapdev(struct farmem_backend *backend);
struct farmem_swapdev *farmem_backend_get_type(unsigned int type);
void farmem_backend_distrust_copies(struct farmem_backend *backend);
void farmem_io_submit(struct farmem_backend *backend, struct farmem_io *io);

static inline bool farmem_backend_is_node(const struct farmem_backend *backend)
{
	return backend->kind == FARMEM_STORE_NODE;
}

/* block.c */

/* Marks the devices that are stores. */
extern const struct blk_holder_ops farmem_block_holder;

/* node.c */

/* A page on a node is never missed, and PSI does not see slow loads. Its use is given this cost. */
#define FARMEM_NODE_MISS_NS (10 * NSEC_PER_USEC)

int farmem_node_claim(const void *config, size_t config_size);
void farmem_node_release(int nid);
long farmem_node_room_on(int nid, long capacity);
void farmem_node_describe(int nid, struct farmem_backend_info *info);

/* zram.c */

int farmem_zram_init(void);
void farmem_zram_exit(void);

/* disk.c */

extern const struct block_device_operations farmem_disk_ops;

int farmem_disks_init(void);
void farmem_disks_exit(void);
int farmem_disk_create(struct farmem_backend *backend);
int farmem_disk_destroy(struct farmem_backend *backend);
bool farmem_disks_exist(void);
bool farmem_disk_hold_off_swapoff(struct farmem_backend *backend);
void farmem_disk_allow_swapoff(struct farmem_backend *backend);

/* NULL for a swap area that is not ours. The caller holds @dev. */
static inline struct farmem_backend *farmem_backend_of(struct farmem_swapdev *dev)
{
	return farmem_swapdev_private(dev);
}

#endif
