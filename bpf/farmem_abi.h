/* SPDX-License-Identifier: GPL-2.0 */
/*
 * What the module and its policies share.
 *
 * Compiled policies keep working because this only grows: libbpf finds the
 * fields of the contexts and the members of farmem_ops by name, and the arrays
 * are asked for by size, so that an old policy gets the prefix that it knows.
 */
#ifndef FARMEM_ABI_H
#define FARMEM_ABI_H

#define FARMEM_ABI_VERSION 1

#define FARMEM_PAGE_SHIFT 12
#define FARMEM_EXTENT_PAGES 512
#define FARMEM_EXTENT_WORDS (FARMEM_EXTENT_PAGES / 64)
#define FARMEM_POLICY_NAME_LEN 32
#define FARMEM_MAX_PREFETCH_PAGES 4096 /* in one request */
#define FARMEM_MAX_PREFETCH_LIST 1024 /* addresses in one request */
#define FARMEM_MAX_GUEST_PREFETCH_PAGES 1024

/* Times in a page's history are 16-bit counts of ticks, which wrap. */
#define FARMEM_TICK_MS 128
/* The module keeps no page's idle time above this: a little over two hours. */
#define FARMEM_MAX_IDLE_TICKS 60000

/* A policy is ejected after so many laps in a row without a victim. */
#define FARMEM_MAX_URGENCY 64

#ifdef __bpf__
#define FARMEM_RELOCATABLE __attribute__((preserve_access_index))
#define FARMEM_KFUNC __attribute__((section(".ksyms")))
#else
#define FARMEM_RELOCATABLE
#define FARMEM_KFUNC
#endif

/*
 * The attached cgroup, read-only. Sizes are in pages. The figures are brought
 * up to date for each batch of evictions and each scan.
 */
struct farmem_group {
	__u64 cgroup_id;
	__u64 usage; /* of near memory: pages on a node backend do not count */
	__u64 budget; /* ~0 without one */
	__u64 faults;
	__u64 evicted;
	__u64 prefetched;
	__u64 prefetch_hits; /* found when the page is next looked at, so late */
	__u64 prefetch_wasted;
	__u64 scans;
	__u64 laps; /* of the evictors' hand over the whole cgroup */
	__u64 node_usage;
	__u64 promoted;
	/* Without a pointer in it, the verifier would let a copy pass for the real thing. */
	const void *reserved;

	/* These three are up to a second old. */
	__u64 stall_ns; /* on memory, as PSI's "some" counts it, since the attachment began */
	__u64 backend_read_ns; /* of the first tier that has room; 0 until it is known */
	__u64 backend_room; /* on the tiers that are well */

	__u64 nr_tiers; /* they are numbered from 0: a node first, then the rest of --backend */
} FARMEM_RELOCATABLE;

/*
 * What the module remembers of a page, local or far, whatever the policy.
 * A look is one visit by the scanner or an evictor: it reads and clears the
 * accessed bit.
 */
struct farmem_history {
	__u16 last_used; /* tick of the last fault, or look that found it accessed */
	__u8 looks; /* bit 0: accessed at the latest look; bit 1: the one before... */
	__u8 faults; /* stops at 255 */
};

/*
 * What a program has said of a page through libfarmem: one of these in the low
 * byte, and for FARMEM_MARK_TAG its tag in the high byte.
 */
#define FARMEM_MARK_NONE 0
#define FARMEM_MARK_STREAM 1 /* each page is used once, and not again soon */
#define FARMEM_MARK_KEEP 2 /* the last to go */
#define FARMEM_MARK_COLD 3 /* the first to go */
#define FARMEM_MARK_SOON 4 /* about to be used */
#define FARMEM_MARK_TAG 5
#define FARMEM_TAG_SHIFT 8

/* A program has just marked a range. Read-only. */
struct farmem_marking {
	__u64 address;
	__u64 pages;
	__u32 pid;
	__u16 mark;
} FARMEM_RELOCATABLE;

#define FARMEM_FAULT_WRITE 1
/* The page had been asked for by a prefetch but was not mapped yet. */
#define FARMEM_FAULT_LATE_PREFETCH 2
/* Another process or the kernel is touching the page: @tid and @ip are not its owner's. */
#define FARMEM_FAULT_REMOTE 4
/* Shared memory. Its history and state are the same whichever process faults. */
#define FARMEM_FAULT_SHARED 8
/* The whole huge page is being read. */
#define FARMEM_FAULT_HUGE 16
/* A KVM guest is touching the page, and the guest_ fields are set. */
#define FARMEM_FAULT_VCPU 32

/* A fault on a far page. Only @state may be written; it is kept once a look has seen the page. */
struct farmem_fault {
	__u64 address; /* exact, not rounded to the page */
	__u64 ip; /* in user space */
	__u32 pid; /* process and thread, as the initial PID namespace has them */
	__u32 tid;
	__u32 flags;
	__u32 state; /* the page's, see farmem_extent_states() */
	__u16 now; /* in ticks */
	__u16 last_used; /* the history before this fault */
	__u8 looks;
	__u8 faults;
	__u16 mark;
	__u64 guest_root; /* of the guest's page tables, which names the process there */
	__u64 guest_ip;
	__u64 guest_address; /* virtual; 0 where it cannot be had */
} FARMEM_RELOCATABLE;

/* A prefetch has brought the page, and not a fault. */
#define FARMEM_ARRIVAL_PREFETCH 1

/* A page has come back from a swap-like backend. Read-only. */
struct farmem_arrival {
	__u64 address; /* exact for a fault, and the start of the page for a prefetch */
	__u32 pid;
	__u32 flags;
	const void *reserved; /* as in farmem_group */
} FARMEM_RELOCATABLE;

enum farmem_place {
	FARMEM_PLACE_NONE, /* never touched or given up; or a file's own page, which cannot be far */
	FARMEM_PLACE_LOCAL,
	FARMEM_PLACE_NODE, /* mapped, on the node that is a tier */
	FARMEM_PLACE_FAR, /* a use is a fault; so too while the page is being written or read */
};

/* The page is on no tier of the attachment's, though it may be on the machine's own swap. */
#define FARMEM_NO_TIER 255

/* A page that is being evicted, or a huge page that goes whole. Read-only. */
struct farmem_victim {
	__u64 address;
	__u32 pid;
	__u16 pages;
	__u8 place; /* where it is now */
	__u8 tier;
} FARMEM_RELOCATABLE;

#define FARMEM_PAGE_ACCESSED 1 /* through this mapping, since the latest look */
#define FARMEM_PAGE_DIRTY 2 /* through this mapping */
#define FARMEM_PAGE_HUGE 4 /* mapped as a huge page, whose parts share those two bits */
#define FARMEM_PAGE_PREFETCHED 8 /* fetched ahead, and not used yet */
#define FARMEM_PAGE_KNOWN 16 /* a look has seen it; @history and @state are zero otherwise */

/* From farmem_page_read(). */
struct farmem_page_info {
	struct farmem_history history;
	__u32 state; /* see farmem_extent_states() */
	__u32 flags;
	__u16 mark;
	__u16 now; /* in ticks */
	__u8 place;
	__u8 tier;
	__u16 zero;
};

enum farmem_mapping_kind {
	FARMEM_MAPPING_ANON, /* private memory that is none of the next two */
	FARMEM_MAPPING_HEAP, /* that of brk() */
	FARMEM_MAPPING_STACK, /* the main thread's */
	FARMEM_MAPPING_SHMEM, /* memfd, tmpfs, System V or shared anonymous memory */
	FARMEM_MAPPING_FILE, /* any other file, of which only private copies can be far */
	FARMEM_MAPPING_OTHER, /* hugetlb, a device's memory, the vDSO: none of it can be far */
};

#define FARMEM_MAPPING_READ 1
#define FARMEM_MAPPING_WRITE 2
#define FARMEM_MAPPING_EXEC 4
#define FARMEM_MAPPING_SHARED 8
#define FARMEM_MAPPING_LOCKED 16

#define FARMEM_MAPPING_NAME_LEN 64

/* From farmem_mapping_read(): a line of /proc/PID/maps. */
struct farmem_mapping_info {
	__u64 start;
	__u64 end; /* the address after its last byte */
	__u64 offset; /* of @start in the file, in bytes; 0 without a file, like @inode */
	__u64 inode;
	__u32 kind;
	__u32 flags;
	/*
	 * What PR_SET_VMA_ANON_NAME has set, or else the file's name without its directory, such
	 * as "memfd:cache". It is cut to fit, and filled up with at least one NUL.
	 */
	char name[FARMEM_MAPPING_NAME_LEN];
};

/*
 * One look at an aligned 2 MiB of a process. Read-only. A shared page is shown
 * in one of the processes that map it, as accessed if any of them used it.
 */
struct farmem_extent {
	__u64 address;
	__u32 pid;
	__u32 urgency; /* evict: laps in a row that have found no victim */
	__u32 wanted; /* evict: pages that would end the pressure */
	__u16 now; /* in ticks */
	__u16 nr_present;
	__u16 nr_accessed;
	__u16 nr_far;
	__u16 nr_node;
	__u8 huge; /* one huge page, with one accessed bit; a victim splits it, or takes it all */
	const void *reserved; /* as in farmem_group */
} FARMEM_RELOCATABLE;

/* Page i of an extent is bit i % 64 of word i / 64. */
struct farmem_bitmaps {
	__u64 present[FARMEM_EXTENT_WORDS]; /* local, and a possible victim */
	__u64 accessed[FARMEM_EXTENT_WORDS]; /* since the look before */
	__u64 dirty[FARMEM_EXTENT_WORDS]; /* written since it was mapped */
	__u64 far[FARMEM_EXTENT_WORDS]; /* on a swap-like backend, so that a use is a fault */
	__u64 arrived[FARMEM_EXTENT_WORDS]; /* became present since the look before */
	__u64 prefetched[FARMEM_EXTENT_WORDS]; /* fetched ahead, and not used yet */
	__u64 node[FARMEM_EXTENT_WORDS]; /* mapped on a node; only scans see them accessed */
};

/* Bucket 0 is under a second, bucket i under 2^i seconds; the last takes the rest. */
#define FARMEM_AGE_BUCKETS 14

enum farmem_kind {
	FARMEM_KIND_MAPPED, /* private memory, and shared memory that is mapped: what scans see */
	FARMEM_KIND_CACHE, /* page cache, which is dropped and not moved */
	FARMEM_KIND_TMPFS, /* shared memory that nobody maps */
};

#define FARMEM_NR_KINDS 3
#define FARMEM_SERVICE_STATE_BYTES 4096

/* A cgroup in the attachment, without the cgroups below it. Read-only. Sizes are in pages. */
struct farmem_service {
	__u64 cgroup_id;
	__u64 now_ms; /* on the monotonic clock, when the rest was read */
	__u64 usage; /* of near memory */
	__u64 unprotected; /* what memory.min and memory.low let go */
	__u64 stall_ns; /* as in farmem_group, since the module began to track the service */
	__u64 io_stall_ns; /* the same for I/O, which is where most misses of page cache show */
	__u64 target_ppm; /* --pressure, in millionths; 0 if none was given */
	const void *reserved; /* as in farmem_group */
} FARMEM_RELOCATABLE;

/* One kind of a service's memory. A miss is the use of a page that has left. */
struct farmem_memory {
	/*
	 * The pages that have left or could, as they were last counted. They are by idle time,
	 * which counts eightfold while none of the 64 pages around it has been used after
	 * a like time.
	 */
	__u64 counted_ms;
	__u64 pages[FARMEM_AGE_BUCKETS];
	__u64 local; /* of those, now */

	/* These only grow. */
	__u64 reuses[FARMEM_AGE_BUCKETS]; /* misses or not, by the bucket that the page was in */
	__u64 misses;
	__u64 miss_ns; /* the most that they can have stalled for */

	__u64 read_ns; /* of one read from where the pages go; 0 until it is known */
	__u64 gain_permille; /* of a page's RAM that is saved when it leaves */
};

/* The scan hook evicts idle pages, so it needs to see the parts of huge pages that are in use. */
#define FARMEM_EVICTS_EARLY 1
/*
 * Without this, no two calls of @scan, @promote, @evict and @lap_end overlap, so evictors take
 * turns. With it, @evict runs for several extents at once, in no strict order, and beside the other
 * three. No two calls ever have the same extent, and a lap's @lap_end follows all its @evict calls.
 */
#define FARMEM_CONCURRENT 2

/*
 * A policy. Every hook is optional, none may sleep, and all but @init and
 * @exit may run on several CPUs at once, within the limits of FARMEM_CONCURRENT.
 *
 * One that has @control is a controller, and runs beside the policy. Its only
 * other hooks are @init, @exit and @missed.
 */
struct farmem_ops {
	/* Before any other hook. An error refuses the policy; the old one stays. */
	__s32 (*init)(struct farmem_group *group);

	/* After the last other hook: replaced, ejected or detached. */
	void (*exit)(struct farmem_group *group);

	/* While the page is being read. The place to ask for prefetch. */
	void (*fault)(struct farmem_group *group, struct farmem_fault *fault);

	/* For each extent, at every scan. Victims go whatever the budget. */
	void (*scan)(struct farmem_group *group, struct farmem_extent *extent);

	/*
	 * After @scan, for each extent with pages on a node. Its victims among them go
	 * on to the swap-like backend, if there is one. Without this hook, pages that
	 * three scans in a row found accessed are promoted.
	 */
	void (*promote)(struct farmem_group *group, struct farmem_extent *extent);

	/* After the last extent of a scan. */
	void (*scan_end)(struct farmem_group *group);

	/*
	 * Under pressure, for each extent with present pages, as a hand goes round
	 * the cgroup in address order. All victims go, unless they are touched first
	 * or must stay local. Without this hook, the built-in clock chooses.
	 */
	void (*evict)(struct farmem_group *group, struct farmem_extent *extent);

	/* After the hand has passed the last extent. */
	void (*lap_end)(struct farmem_group *group);

	/* @group has the new budget. Not while there is a controller. */
	void (*budget_changed)(struct farmem_group *group, __u64 old_budget);

	/* In the program that set the mark. Past 1 GiB of marks a second, some are not told of. */
	void (*marked)(struct farmem_group *group, struct farmem_marking *marking);

	/*
	 * Once a page has been read for a fault or a prefetch, in the thread that maps it. The
	 * other parts of a huge page come without a call, and a race may repeat one.
	 */
	void (*arrived)(struct farmem_group *group, struct farmem_arrival *arrival);

	/*
	 * For each victim, before it leaves. Returns the tier to try first. If that is full, is
	 * failing or refuses the page, the tiers are tried in their order, as they are for 0.
	 */
	__u32 (*place)(struct farmem_group *group, struct farmem_victim *victim);

	/*
	 * Once a victim has left for @victim's place. There is no call for a page that Linux
	 * evicts by itself or that moves down the tiers, nor while its mapping is being changed.
	 */
	void (*left)(struct farmem_group *group, struct farmem_victim *victim);

	/* For each service in turn, twice a second. The place to set its budgets. */
	void (*control)(struct farmem_group *group, struct farmem_service *service);

	/* After the policy's @fault, once @control has seen the service. */
	void (*missed)(struct farmem_group *group, struct farmem_service *service,
		       struct farmem_fault *fault);

	__u32 abi_version; /* FARMEM_ABI_VERSION */
	__u32 flags; /* FARMEM_EVICTS_EARLY, FARMEM_CONCURRENT */
	__u64 cgroup_id; /* set by the loader */
	char name[FARMEM_POLICY_NAME_LEN]; /* set by the loader */
};

/*
 * The arrays of an extent, valid until the hook returns. The size must be a
 * constant; the result is NULL if it is larger than the module's array. The
 * first two are a struct farmem_bitmaps and an array of struct farmem_history,
 * as words because only words may be indexed by a variable.
 */
extern const __u64 *farmem_extent_bitmaps(struct farmem_extent *extent,
					  const __u32 rdonly_buf_size) FARMEM_KFUNC;
extern const __u32 *farmem_extent_histories(struct farmem_extent *extent,
					    const __u32 rdonly_buf_size) FARMEM_KFUNC;

/*
 * 32 bits a page for the policy's own use. They are zero for a new page and
 * for a new policy, and are kept while the page is far.
 */
extern __u32 *farmem_extent_states(struct farmem_extent *extent,
				   const __u32 rdwr_buf_size) FARMEM_KFUNC;

/* Each page's mark; NULL if no page of the extent has one. */
extern const __u16 *farmem_extent_marks(struct farmem_extent *extent,
					const __u32 rdonly_buf_size) FARMEM_KFUNC;

/* A bitmap, empty at first. Bits of pages that are not present are dropped and counted. */
extern __u64 *farmem_extent_victims(struct farmem_extent *extent,
				    const __u32 rdwr_buf_size) FARMEM_KFUNC;

/* The same, for the promote hook: the pages on the node that are to come near. */
extern __u64 *farmem_extent_promotions(struct farmem_extent *extent,
				       const __u32 rdwr_buf_size) FARMEM_KFUNC;

/* The page's bytes, up to 4096, as words. The process may be changing them. */
extern const __u64 *farmem_arrival_contents(struct farmem_arrival *arrival,
					    const __u32 rdonly_buf_size) FARMEM_KFUNC;

/*
 * From any hook: copy a struct farmem_page_info or a struct farmem_mapping_info, or as much of
 * its start as is asked for. They change no accessed bit. They return 0, -EINVAL for a larger
 * size, -ESRCH for a process outside the cgroup, -ENOENT if no mapping has @address, or -EAGAIN
 * if the process is changing its mappings.
 */
extern __s32 farmem_page_read(struct farmem_group *group, __u32 pid, __u64 address, void *info,
			      __u32 info__sz) FARMEM_KFUNC;
extern __s32 farmem_mapping_read(struct farmem_group *group, __u32 pid, __u64 address, void *info,
				 __u32 info__sz) FARMEM_KFUNC;

/*
 * Requests, from any hook, served in the background. They return 0, -EINVAL or
 * -ESRCH for what is out of range or outside the cgroup, or -EBUSY when too
 * many are waiting.
 *
 * farmem_prefetch() fetches and maps @pages pages, @stride pages apart, the
 * first at @address. Pages that are not far are skipped.
 */
extern __s32 farmem_prefetch(struct farmem_group *group, __u32 pid, __u64 address, __u32 pages,
			     __s32 stride) FARMEM_KFUNC;
extern __s32 farmem_evict(struct farmem_group *group, __u32 pid, __u64 address,
			  __u64 pages) FARMEM_KFUNC;

/*
 * farmem_prefetch() for scattered pages: an address in each, the most urgent first.
 * The size is in bytes, and may be 0. One address out of range refuses the whole
 * list. After -EBUSY, only the start of the list has been queued, or none of it.
 */
extern __s32 farmem_prefetch_pages(struct farmem_group *group, __u32 pid, const __u64 *addresses,
				   __u32 addresses__sz) FARMEM_KFUNC;

/*
 * From the fault hook, for a FARMEM_FAULT_VCPU of a 64-bit guest: @address is
 * virtual in the guest's address space @root.
 *
 * farmem_guest_translate() gives the host process's address, or 0 if the guest
 * has not mapped the page or a page table on the way is far.
 * farmem_guest_prefetch() is farmem_prefetch() for such addresses, wherever the
 * pages lie. It skips those that do not translate.
 */
extern __u64 farmem_guest_translate(struct farmem_group *group, __u64 root,
				    __u64 address) FARMEM_KFUNC;
extern __s32 farmem_guest_prefetch(struct farmem_group *group, __u64 root, __u64 address,
				   __u32 pages, __s32 stride) FARMEM_KFUNC;

/*
 * From 10 ms to 10 minutes, or 0 for the default: a second, and less often while
 * the cgroup sleeps. The module stretches it to bound the scanner's CPU time.
 */
extern __s32 farmem_set_scan_interval(struct farmem_group *group, __u32 ms) FARMEM_KFUNC;

/*
 * A budget for the whole attachment, which works as --local does, or ~0 for none. The
 * module keeps it above memory.min, memory.low and 4 MiB, and below the operator's limits.
 */
extern void farmem_set_budget(struct farmem_group *group, __u64 pages) FARMEM_KFUNC;

/* Copies a struct farmem_memory, or as much of its start as is asked for. 0 or -EINVAL. */
extern __s32 farmem_service_read(struct farmem_service *service, __u32 kind, void *memory,
				 __u32 memory__sz) FARMEM_KFUNC;

/* Up to FARMEM_SERVICE_STATE_BYTES for the controller's own use, zero at first. */
extern __u64 *farmem_service_state(struct farmem_service *service,
				   const __u32 rdwr_buf_size) FARMEM_KFUNC;

/*
 * How many of farmem_memory.pages may stay local, or ~0 for all. No thread waits at this
 * budget. After each @control, a worker evicts what is over it, the longest idle first,
 * as far as memory.min and memory.low allow. 0 or -EINVAL.
 */
extern __s32 farmem_service_set_budget(struct farmem_service *service, __u32 kind,
				       __u64 pages) FARMEM_KFUNC;

/* Gives up: the built-in clock takes over and status shows the reason. */
extern void farmem_fail(struct farmem_group *group, const char *reason,
			__u32 reason__sz) FARMEM_KFUNC;

#endif
