/* SPDX-License-Identifier: GPL-2.0 WITH Linux-syscall-note */
/*
 * The control interface between farmemctl and the module: ioctls on
 * /dev/farmem, which needs CAP_SYS_ADMIN in the initial user namespace.
 *
 * Each call either completes or changes nothing. Unused flags must be zero,
 * and strings end in a NUL.
 *
 * This is private to the two, but an upgrade leaves the old module loaded until
 * the next boot. So a structure grows only at its end, FARMEM_CONTROL_VERSION
 * rises when one does, and farmemctl still speaks every earlier version.
 */
#ifndef FARMEM_UAPI_H
#define FARMEM_UAPI_H

#include <linux/ioctl.h>
#include <linux/types.h>

#include "bpf/farmem_abi.h"

#define FARMEM_CONTROL_PATH "/dev/farmem"
#define FARMEM_CONTROL_VERSION 2

#define FARMEM_NAME_LEN 32
#define FARMEM_NAMES_LEN (FARMEM_MAX_BACKENDS * FARMEM_NAME_LEN) /* with commas between them */
#define FARMEM_V1_NAMES_LEN 64
#define FARMEM_SPEC_LEN 512
#define FARMEM_REASON_LEN 128
#define FARMEM_MAX_BACKENDS 16
#define FARMEM_MAX_ATTACHMENTS 1024
#define FARMEM_MAX_SERVICES 4096 /* in one attachment */
#define FARMEM_MAX_PRESSURE_PPM 500000
#define FARMEM_MIN_BACKEND_BYTES (4ULL << 20)
#define FARMEM_MAX_BACKEND_BYTES (8ULL << 40)
#define FARMEM_MIN_LOCAL_BYTES (4ULL << 20)
#define FARMEM_UNLIMITED (~0ULL)
#define FARMEM_NEVER (~0U)

struct farmem_version {
	__u32 control; /* FARMEM_CONTROL_VERSION */
	__u32 policy_abi; /* FARMEM_ABI_VERSION */
	char release[FARMEM_NAME_LEN];
};

/* Backends */

enum farmem_store_kind {
	FARMEM_STORE_BLOCK, /* config: struct farmem_block_config */
	FARMEM_STORE_RDMA, /* config: see farmem_rdma.h */
	FARMEM_STORE_NODE, /* config: struct farmem_node_config */
	FARMEM_STORE_FILE, /* config: struct farmem_file_config */
	FARMEM_STORE_ZRAM, /* config: struct farmem_zram_config; from version 2 on */
	FARMEM_STORE_TCP, /* config: as for FARMEM_STORE_RDMA; from version 2 on */
	FARMEM_NR_STORE_KINDS,
};

/**
 * farmem_store_is_pool() - tell whether a store keeps its pages on farmemd servers
 * @kind: an enum farmem_store_kind
 *
 * Context: Any context.
 * Return: 1 if it does, or else 0.
 */
static inline int farmem_store_is_pool(__u32 kind)
{
	return kind == FARMEM_STORE_RDMA || kind == FARMEM_STORE_TCP;
}

/* The module claims the device exclusively: EBUSY if it is mounted or held. */
struct farmem_block_config {
	__u32 major;
	__u32 minor;
};

/*
 * The module holds the file as swapon does. ETXTBSY: it is swap, a backend, or mapped for writing.
 * EOPNOTSUPP: it is encrypted, uses DAX, or is not on ext4, XFS or btrfs. EINVAL or EBUSY: its file
 * system refuses, and logs why. ERANGE: it holds too few whole pages.
 */
struct farmem_file_config {
	__s32 fd; /* open for reading and writing, or EBADF */
};

/* ENODEV unless the node has memory and no CPUs; EBUSY if it is a backend already. */
struct farmem_node_config {
	__u32 node;
};

/*
 * X(id, name, the usual level, the highest, the kernel's options for compressing and
 * decompressing). Levels begin at 1, and a compressor whose highest is 0 has none.
 */
#define FARMEM_COMPRESSORS(X)                                     \
	X(lzo_rle, "lzo-rle", 0, 0, LZO_COMPRESS, LZO_DECOMPRESS) \
	X(lzo, "lzo", 0, 0, LZO_COMPRESS, LZO_DECOMPRESS)         \
	X(lz4, "lz4", 1, 64, LZ4_COMPRESS, LZ4_DECOMPRESS)        \
	X(lz4hc, "lz4hc", 9, 16, LZ4HC_COMPRESS, LZ4_DECOMPRESS)  \
	X(zstd, "zstd", 3, 22, ZSTD_COMPRESS, ZSTD_DECOMPRESS)    \
	X(deflate, "deflate", 6, 9, ZLIB_DEFLATE, ZLIB_INFLATE)   \
	X(ibm842, "842", 0, 0, 842_COMPRESS, 842_DECOMPRESS)

/* ENOENT: the kernel has no such compressor. EDOM: that has no such level. */
struct farmem_zram_config {
	char algorithm[12]; /* "" for the one that the kernel's zram has by default */
	__s32 level; /* 0 for the usual one */
};

#define FARMEM_BACKEND_NO_DISCARD 1 /* the space below the device must stay allocated */

/*
 * Creates the disk /dev/farmem<index>, which reads as a ready swap area. The
 * caller then turns it on with swapon(2), asking for page discards. A node
 * has no disk, and is ready at once.
 *
 * EEXIST: the name is taken. ENOSPC: too many backends. ERANGE: bad size.
 */
struct farmem_backend_add {
	char name[FARMEM_NAME_LEN]; /* letters, digits, '-', '_' and '.' */
	char spec[FARMEM_SPEC_LEN]; /* kept for the caller, not parsed */
	__u64 size_bytes; /* whole pages; the first stands for the swap header */
	__u64 config; /* user pointer */
	__u32 config_size;
	__u32 kind;
	__u32 index; /* out */
	__u32 flags;
	/* From version 2 on. */
	__u64 write_limit_bytes; /* within any 24 hours; 0 for none */
};

/* ENOENT: no such backend. EBUSY: it is attached, swapped on, open or being probed. */
struct farmem_backend_remove {
	char name[FARMEM_NAME_LEN];
};

/* X(name, meaning); the names are also JSON keys. */
#define FARMEM_BACKEND_COUNTERS(X)                                     \
	X(read_pages, "pages read")                                    \
	X(written_pages, "pages written")                              \
	X(read_requests, "requests that the reads were merged into")   \
	X(write_requests, "requests that the writes were merged into") \
	X(read_errors, "pages whose read failed")                      \
	X(write_errors, "pages whose write failed")

#define FARMEM_COUNTER_FIELD(name, meaning) __u64 name;

struct farmem_backend_counters {
	FARMEM_BACKEND_COUNTERS(FARMEM_COUNTER_FIELD)
};

/* Bucket i counts times below 2^i microseconds; the last takes the rest. */
#define FARMEM_LATENCY_BUCKETS 24

enum farmem_health {
	FARMEM_HEALTH_OK,
	FARMEM_HEALTH_DEGRADED, /* all pages can be read, but it takes no more, or lacks copies */
	FARMEM_HEALTH_DOWN, /* some pages cannot be read now */
};

/* X(name, the health that it means, words to follow the backend's name), the worst first. */
#define FARMEM_TROUBLES(X)                                        \
	X(GONE, DOWN, "has lost its device, node or servers")     \
	X(UNREADABLE, DOWN, "fails to read")                      \
	X(HUNG, DOWN, "has left a request unanswered for 5 s")    \
	X(LOST_PAGES, DOWN, "has lost pages")                     \
	X(PAGES_AWAY, DOWN, "has pages on a server that is down") \
	X(FULL, DEGRADED, "is full")                              \
	X(WRITE_LIMIT, DEGRADED, "has reached its write limit")   \
	X(WRITES_FAIL, DEGRADED, "fails to write")                \
	X(SERVER_AWAY, DEGRADED, "has a server that is down")     \
	X(FEW_COPIES, DEGRADED, "has too few copies of some pages")

#define FARMEM_TROUBLE_NUMBER(name, health, text) FARMEM_TROUBLE_##name,

enum farmem_trouble {
	FARMEM_TROUBLES(FARMEM_TROUBLE_NUMBER) FARMEM_NR_TROUBLES
};

#define FARMEM_TROUBLE(name) (1U << FARMEM_TROUBLE_##name)
#define FARMEM_TROUBLES_UNREACHABLE \
	(FARMEM_TROUBLE(GONE) | FARMEM_TROUBLE(UNREADABLE) | FARMEM_TROUBLE(HUNG))

#define FARMEM_INFO_PROBE 1 /* start to try a block device out; ask again while @probing */

/* Reports the first backend at or after @index, or ENOENT. */
struct farmem_backend_info {
	__u32 index; /* in and out */
	__u32 kind;
	char name[FARMEM_NAME_LEN];
	char spec[FARMEM_SPEC_LEN];
	struct farmem_block_config device; /* below a block or file backend */
	__u64 size_bytes;
	__u64 used_bytes; /* far pages and shadow copies */
	__u64 shadow_bytes; /* on a node */
	__u32 active; /* swapped on */
	__u32 attachments;
	__u32 health;
	__u32 troubles; /* FARMEM_TROUBLE() bits; 0 in version 1 */
	struct farmem_backend_counters counters;
	__u64 read_latency[FARMEM_LATENCY_BUCKETS]; /* a sample of the demand reads */
	__u64 read_latency_sum_ns; /* of that sample */
	/* From version 2 on. */
	__u32 flags; /* in */
	__u32 probing;
	__u64 lost_pages; /* their last read failed, or their server no longer has them */
	__u64 unreachable_pages; /* are only on a device or server that does not answer */
	__u64 write_limit_bytes;
	__u64 written_today_bytes; /* what counts against a write limit */
	/* These two are for FARMEM_STORE_ZRAM. */
	struct farmem_zram_config zram;
	__u64 compressed_bytes; /* the pages that it holds */
	/* These are for it, and for pools. */
	__u64 pool_bytes; /* the RAM that grows with its pages: objects, holes, index, checksums */
	__u64 fixed_bytes; /* its other RAM, but for Linux's tables for the swap area */
	__u32 encrypted;
	__u32 reserved;
};

/* A command that only one kind of store knows; EOPNOTSUPP from the others. */
struct farmem_backend_control {
	char name[FARMEM_NAME_LEN];
	__u64 arg; /* user pointer */
	__u32 arg_size;
	__u32 command;
};

/* Attachments */

/* The hotness map is a BPF hash with one entry for each 2 MiB extent in use. */
struct farmem_hotness_key {
	__u64 address;
	__u32 pid;
	__u32 zero;
};

struct farmem_hotness {
	__u32 local_pages;
	__u32 far_pages;
	__u32 accessed_pages; /* since the scan before */
	__u32 idle_seconds; /* the mean of its pages, local and far */
	__u32 node_pages; /* the far ones that are on a node */
};

/* How transparent huge pages move. */
enum farmem_granularity {
	FARMEM_GRANULARITY_KEEP,
	FARMEM_GRANULARITY_AUTO, /* whole if evenly used; the setting at first */
	FARMEM_GRANULARITY_4K,
	FARMEM_GRANULARITY_2M,
	FARMEM_NR_GRANULARITIES,
};

/* Whether pages that no tier has room for go to the machine's own swap. */
enum farmem_overflow {
	FARMEM_OVERFLOW_KEEP,
	FARMEM_OVERFLOW_ON, /* the setting at first */
	FARMEM_OVERFLOW_OFF,
	FARMEM_NR_OVERFLOWS,
};

/* How long a page is idle on one tier before it moves to the next, until that is set. */
#define FARMEM_MOVE_AFTER_SECONDS 60

/*
 * Attaches a cgroup under the built-in clock, or changes the settings of an
 * attached one. A policy comes afterwards, through a struct_ops link.
 *
 * A new attachment needs all of @backend, @pin_fd and @hotness_fd; later calls
 * pass "" and -1 for what stays. The module fills the hotness map, and removes
 * the pin directory with all in it when another replaces it or the attachment ends.
 *
 * @backend replaces all tiers. It names at most one node, which is the first tier
 * wherever it stands, and any swap-like backends in their order.
 *
 * ENOENT: the cgroup is gone. ENODEV: no such backend, or it is not swapped on.
 * EOPNOTSUPP: the root, cgroup v1, or no memory controller of its own.
 * ERANGE: @local_bytes is too small. ENOSPC: too many attachments.
 * EINVAL: two nodes, or a backend that is named twice.
 */
struct farmem_attach {
	__s32 cgroup_fd;
	__s32 pin_fd; /* a directory in bpffs */
	__s32 hotness_fd;
	__u32 flags;
	__u64 local_bytes; /* 0 keeps the setting, which starts as FARMEM_UNLIMITED */
	char v1_backend[FARMEM_V1_NAMES_LEN];
	__u32 granularity;
	__u32 reserved;
	/* From version 2 on. */
	char backend[FARMEM_NAMES_LEN];
	__u32 overflow;
	__u32 move_after_seconds; /* or FARMEM_NEVER; 0 keeps the setting */
	__u32 pressure_target_ppm; /* the same */
	__u32 zero;
};

#define FARMEM_DETACH_FORCE 1 /* leave the pages that cannot be read on the backend */

/*
 * Brings the far pages back and ends the attachment. After an error it is
 * still attached and the call may be repeated.
 *
 * ENOENT: not attached. EINTR: a signal. EIO: some pages cannot be read.
 * ENOSPC: the pages do not fit, by @shortfall_bytes.
 */
struct farmem_detach {
	__u64 cgroup_id;
	__u64 flags;
	__u64 shortfall_bytes; /* out */
	__u64 left_bytes; /* out: the cgroup's pages that are still far */
};

#define FARMEM_COUNTERS(X)                                                                \
	X(faults, "faults on far pages")                                                  \
	X(read_pages, "pages read from the backend, on demand or ahead")                  \
	X(evicted_pages, "pages evicted")                                                 \
	X(written_pages, "pages written to the backend")                                  \
	X(zero_pages, "evicted pages that held only zeros and were not written")          \
	X(prefetched_pages, "pages fetched ahead")                                        \
	X(prefetch_hits, "pages fetched ahead and then used")                             \
	X(prefetch_wasted, "pages fetched ahead and evicted unused")                      \
	X(prefetch_dropped, "prefetch requests given up at some limit")                   \
	X(shootdowns, "TLB shootdowns for eviction")                                      \
	X(fallback_reclaims, "times that an application thread ran kernel reclaim")       \
	X(budget_waits, "times that an application thread waited for an evictor")         \
	X(kernel_reclaimed_pages, "pages that Linux reclaimed for the budget")            \
	X(refused_pages, "victims that stayed local for want of swap space")              \
	X(read_errors, "pages whose read failed")                                         \
	X(write_errors, "pages whose write failed, and that stayed local")                \
	X(split_huge_pages, "huge pages split for eviction")                              \
	X(evicted_huge_pages, "huge pages evicted whole")                                 \
	X(restored_huge_pages, "huge pages read back whole")                              \
	X(demoted_pages, "evicted pages that went to the node")                           \
	X(shadow_hits, "demoted pages that went back to their shadows without a copy")    \
	X(promoted_pages, "pages promoted from the node")                                 \
	X(promotion_aborts, "promotions given up because the page was written or in use") \
	X(skipped_extents, "extents on the node that a scan passed over as untouched")    \
	X(scans, "complete scans")                                                        \
	X(dropped_requests, "policy requests that were out of range, or too many")        \
	X(policy_swaps, "policies installed")                                             \
	X(policy_ejections, "policies ejected")

#define FARMEM_V2_COUNTERS(X)                                          \
	X(incompressible_pages, "victims that compressed RAM refused") \
	X(moved_pages, "far pages moved from one backend to another")  \
	X(overflowed_pages, "pages sent to the machine's own swap")

struct farmem_counters {
	FARMEM_COUNTERS(FARMEM_COUNTER_FIELD)
};

struct farmem_v2_counters {
	FARMEM_V2_COUNTERS(FARMEM_COUNTER_FIELD)
};

/* What an attachment has on one swap-like backend, without those below it. */
struct farmem_share {
	__u64 far_pages;
	__u64 slots; /* those, and the pages that are local too */
	__u64 compressed_bytes; /* of FARMEM_STORE_ZRAM */
};

/* Some of the local pages, tried on the tiers. Older ones weigh less. */
struct farmem_sample {
	__u64 weight;
	__u64 refused_weight; /* of those that no tier wants */
	__u64 weighted_bytes; /* of RAM that the others would take */
};

struct farmem_ages {
	/* Pages by the time since their last use, as of the latest scan. */
	__u64 local_pages[FARMEM_AGE_BUCKETS];
	__u64 far_pages[FARMEM_AGE_BUCKETS];
	/*
	 * Uses of a page, local or far, by how long it had been idle, during the
	 * last @window_ms. Evicting all that is idle for longer than a bucket's
	 * lower edge costs the uses in that bucket and above as faults.
	 */
	__u64 reuses[FARMEM_AGE_BUCKETS];
	__u64 window_ms;
	__u64 observed_ms; /* since the attachment began */
};

/* The same as a status has for its policy. */
struct farmem_role {
	char name[FARMEM_NAME_LEN];
	char ejected_name[FARMEM_NAME_LEN];
	char ejected_reason[FARMEM_REASON_LEN];
};

#define FARMEM_STATUS_NEXT 1 /* the first at or after @cgroup_id */
#define FARMEM_STATUS_SCAN 2 /* refresh @ages and the hotness map if over a second old */
#define FARMEM_STATUS_IDLE 4 /* EBUSY while the cgroup's workers have anything left to do */

/* ENOENT: not attached. A cgroup's id is the inode number of its directory. */
struct farmem_status {
	__u64 cgroup_id; /* in and out */
	__u32 flags; /* in */
	__u32 evictors; /* running now */
	char path[4096]; /* below the root of the hierarchy */
	char v1_backend[FARMEM_V1_NAMES_LEN];
	char policy[FARMEM_NAME_LEN]; /* "" is the built-in clock */
	char ejected_policy[FARMEM_NAME_LEN]; /* "" unless the last policy was ejected */
	char ejected_reason[FARMEM_REASON_LEN];
	__u64 local_limit_bytes; /* as set */
	__u64 budget_bytes; /* that threads wait at, or FARMEM_UNLIMITED */
	__u64 local_bytes; /* memory.current, less @node_bytes */
	__u64 far_bytes; /* the next two */
	__u64 node_bytes;
	__u64 swapped_bytes; /* memory.swap.current, less the shadow copies */
	__u64 shadow_bytes;
	__u64 metadata_bytes;
	__u64 huge_bytes; /* as of the latest scan, like the next two */
	__u64 measured_huge_bytes;
	__u32 unevenness_percent;
	__u32 granularity;
	__u32 processes;
	__u32 scan_interval_ms;
	struct farmem_counters counters;
	struct farmem_ages ages;
	/* From version 2 on. */
	__u64 held_pages[FARMEM_AGE_BUCKETS]; /* those of @ages.local_pages that may not leave */
	__u64 cache_pages[FARMEM_AGE_BUCKETS]; /* page cache, by the time since its last use */
	char backend[FARMEM_NAMES_LEN]; /* the tiers, in their order */
	__u32 overflow;
	__u32 move_after_seconds;
	__u64 overhead_bytes; /* the hotness map, and a share of what all attachments use */
	__u64 dropped_zero_bytes; /* as of the latest scan */
	__u64 evicted_cache_bytes; /* what page cache has shrunk by under a controller */
	__u64 chosen_budget_bytes; /* by the policy or the controller, or FARMEM_UNLIMITED */
	__u64 stall_us; /* since the attachment began */
	__u64 worker_cpu_ns; /* the same */
	__u32 pressure_ppm; /* over 10 s; under a controller, that of the worst service */
	__u32 pressure_target_ppm; /* or 0 */
	__u32 services;
	__u32 zero;
	struct farmem_role controller;
	struct farmem_v2_counters v2_counters;
	struct farmem_sample sample;
	__u64 policy_cpu_ns; /* in the hooks of the one that is running */
	__u64 controller_cpu_ns;
	struct farmem_share shares[FARMEM_MAX_BACKENDS]; /* by the backend's index */
};

/* Where the far pages of an extent of the hotness map are. ENOENT: not attached. */
struct farmem_places {
	__u64 cgroup_id;
	struct farmem_hotness_key extent;
	__u16 pages[FARMEM_MAX_BACKENDS]; /* out: by the index of a swap-like backend */
};

/* Services */

/* Reports the first tracked service at or after @service.cgroup_id, or ENOENT. */
struct farmem_service_info {
	__u64 attachment_id; /* in: a cgroup's id, or 0 for the services that only a survey tracks */
	struct farmem_service service;
	struct farmem_memory memory[FARMEM_NR_KINDS];
	__u64 budget_bytes;
	__u32 pressure_ppm;
	__u32 has_children;
	char path[4096];
};

/*
 * Tracks the services in a cgroup, which may be the root, until this descriptor is closed.
 * EBUSY: a survey is running. ENODEV: no such backend. Otherwise as for farmem_attach.
 */
struct farmem_survey_request {
	__s32 cgroup_fd;
	__u32 flags;
	char backend[FARMEM_NAME_LEN]; /* that pages would go to, or "" for a default zram */
};

#define FARMEM_IOC_MAGIC 0xfa
#define FARMEM_IOC_VERSION _IOR(FARMEM_IOC_MAGIC, 0, struct farmem_version)
#define FARMEM_IOC_BACKEND_ADD _IOWR(FARMEM_IOC_MAGIC, 1, struct farmem_backend_add)
#define FARMEM_IOC_BACKEND_REMOVE _IOW(FARMEM_IOC_MAGIC, 2, struct farmem_backend_remove)
#define FARMEM_IOC_BACKEND_INFO _IOWR(FARMEM_IOC_MAGIC, 3, struct farmem_backend_info)
#define FARMEM_IOC_BACKEND_CONTROL _IOW(FARMEM_IOC_MAGIC, 4, struct farmem_backend_control)
#define FARMEM_IOC_ATTACH _IOW(FARMEM_IOC_MAGIC, 5, struct farmem_attach)
#define FARMEM_IOC_DETACH _IOWR(FARMEM_IOC_MAGIC, 6, struct farmem_detach)
#define FARMEM_IOC_STATUS _IOWR(FARMEM_IOC_MAGIC, 7, struct farmem_status)
/* From version 2 on. */
#define FARMEM_IOC_PLACES _IOWR(FARMEM_IOC_MAGIC, 8, struct farmem_places)
#define FARMEM_IOC_SERVICE_INFO _IOWR(FARMEM_IOC_MAGIC, 9, struct farmem_service_info)
#define FARMEM_IOC_SURVEY _IOW(FARMEM_IOC_MAGIC, 10, struct farmem_survey_request)

#endif
