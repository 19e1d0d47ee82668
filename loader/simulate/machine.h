/* SPDX-License-Identifier: GPL-2.0 */
/*
 * One attachment with one backend, as the module would run it: the same looks, laps, batches and
 * scans, in one thread and on a clock of its own. Nothing has contents; there are only states.
 */
#ifndef FARMEMCTL_MACHINE_H
#define FARMEMCTL_MACHINE_H

#include "common/paging/eviction.h"
#include "common/paging/requests.h"
#include "loader/policy/policy.h"
#include "loader/sandbox/object.h"
#include "loader/simulate/layout.h"

#define NO_BUDGET UINT64_MAX
#define NEVER UINT64_MAX
#define NS_PER_MS 1000000ULL
#define USER_SPACE_END (1ULL << 47)

/* What things take. A recorded trace has its own times, so that it needs only the last two. */
#define ACCESS_NS 100
#define FAULT_NS 20000
#define PREFETCH_PAGE_NS 10000
#define SCAN_PAGE_NS 20

/* The result of a simulation. */
struct counts {
	uint64_t faults;
	uint64_t read_pages;
	uint64_t written_pages;
	uint64_t evicted_pages;
	uint64_t prefetched_pages;
	uint64_t prefetch_hits;
	uint64_t prefetch_wasted;
	uint64_t dropped_requests;
	uint64_t mean_local_pages;
	bool lacked_contents; /* the policy asked what is in a page */
	bool lacked_mappings; /* it asked what a mapping is, and the trace does not say */
	char ejected[FARMEM_REASON_LEN]; /* why, or empty */
};

enum hook {
	HOOK_INIT,
	HOOK_EXIT,
	HOOK_FAULT,
	HOOK_SCAN,
	HOOK_SCAN_END,
	HOOK_EVICT,
	HOOK_LAP_END,
	HOOK_BUDGET_CHANGED,
	HOOK_ARRIVED,
	HOOK_PLACE,
	HOOK_LEFT,
	NR_HOOKS,
};

/* 64 pages, in one cache line. A page that is neither local nor far does not exist now. */
struct word {
	uint64_t local;
	uint64_t far;
	uint64_t accessed;
	uint64_t dirty; /* so the backend has no valid copy */
	uint64_t known; /* has a history */
	uint64_t seen; /* was local at the last look, and has not left since */
	uint64_t prefetched; /* and not used yet */
	uint64_t awaited; /* in a chunk that has not been read */
} __attribute__((aligned(64)));

/* A page's data, in an extent that has too few pages to be worth a struct farmem_page_data. */
struct packed_page {
	struct farmem_history history;
	uint32_t state;
};

struct extent_state {
	uint32_t data; /* the address of its struct farmem_page_data, or 0 if it is packed */
	uint32_t first_packed;
	uint16_t nr_local, nr_far;
	uint16_t part; /* of the batch that has pages of it, plus one; or 0 */
};

/* What hooks are shown. It is in the sandbox, so the machine never trusts what it finds here. */
struct shown {
	uint64_t args[2];
	struct farmem_group group;
	struct farmem_fault fault;
	struct farmem_arrival arrival;
	struct farmem_victim victim;
	struct farmem_extent extent;
	struct farmem_bitmaps bitmaps;
	__u64 victims[FARMEM_EXTENT_WORDS];
	__u64 promotions[FARMEM_EXTENT_WORDS];
	struct farmem_page_data unpacked;
};

/* The victims in one extent. */
struct batch_part {
	uint32_t extent;
	__u64 pages[FARMEM_EXTENT_WORDS];
};

struct hand {
	uint32_t next; /* an extent */
	uint64_t laps;
	struct farmem_lap lap;
	struct farmem_streaks streaks;
	/* The victims that are left of the last extent, valid until the next scan. */
	uint32_t extent;
	__u64 victims[FARMEM_EXTENT_WORDS];
	/* As in the module, these stay mapped until the batch is full, and a new lap sees them. */
	struct batch_part batch[FARMEM_MAX_BATCH_PAGES];
	uint32_t nr_parts;
};

struct scanner {
	uint64_t scans;
	uint64_t finished_ns;
	uint64_t cost_ns;
	uint32_t interval_ms; /* the policy's, or 0 */
	uint32_t idle_scans;
	uint64_t uses; /* the machine's, at the last scan */
};

struct chunk {
	uint32_t nr;
	bool is_list; /* so that later pages may join it */
	uint32_t places[FARMEM_FETCH_PAGES];
};

struct request {
	uint64_t address;
	uint64_t pages;
	uint32_t pid;
	int32_t stride; /* 0 to evict */
};

/* Both are rings. The worker is at the first chunk. */
struct worker {
	struct chunk chunks[FARMEM_MAX_CHUNKS];
	uint32_t first_chunk, nr_chunks;
	uint64_t done_ns; /* when it will have read that, or 0 if it has not begun */
	struct request requests[FARMEM_MAX_REQUESTS];
	uint32_t first_request, nr_requests;
};

struct machine {
	const struct layout *layout;
	struct trace *trace;
	struct counts counts;

	struct object object;
	uint32_t hooks[NR_HOOKS]; /* NO_FUNCTION for those that there are not, or no longer */
	struct shown *shown;
	struct farmem_page_data *shown_data; /* of the extent that is being looked at */
	uint32_t shown_extent;

	struct word *words; /* by place / 64 */
	struct extent_state *extents;
	struct packed_page *packed;

	uint64_t local_limit, policy_budget, budget; /* in pages */
	uint64_t high; /* the usage at which eviction begins */
	uint64_t usage;
	uint64_t uses, usage_sum;
	uint64_t waited_ns;
	uint64_t due_ns; /* no work is due before this */

	struct hand hand;
	struct scanner scanner;
	struct worker worker;
};

/* machine.c */

/* Replays the trace under a policy. @abi is for struct environment. */
int machine_run(struct trace *trace, const struct layout *layout, const struct policy *policy,
		const struct btf *abi, uint64_t local_pages, struct counts *counts);

static inline struct word *word_of(const struct machine *machine, uint32_t place)
{
	return &machine->words[place / 64];
}

static inline uint16_t now_ticks(void)
{
	return sandbox_world.now_ns / (FARMEM_TICK_MS * NS_PER_MS);
}

/* Has the machine look for work before its next access. */
static inline void machine_wake(struct machine *machine)
{
	machine->due_ns = 0;
}

/* Time that the program spends waiting. A recorded trace has that in it already. */
void machine_wait(struct machine *machine, uint64_t ns);

/* hooks.c */

int hooks_find(struct machine *machine, const struct policy *policy);

static inline bool has_hook(const struct machine *machine, enum hook hook)
{
	return machine->hooks[hook] != NO_FUNCTION;
}

/* Returns 0 if there is no such hook. @arg is the one after the group. */
uint64_t hook_call(struct machine *machine, enum hook hook, uint64_t arg);
void hooks_update_group(struct machine *machine);

/* The built-in clock takes over. */
void hooks_eject(struct machine *machine, const char *reason, size_t size);

/* pages.c */

struct page_ref {
	struct farmem_history *history;
	__u32 *state;
};

int pages_create(struct machine *machine);
void pages_free(struct machine *machine);
struct page_ref page_ref(const struct machine *machine, uint32_t place);

/* Has the processor's cache fetch what a fault on the page will need. */
void page_prepare(const struct machine *machine, uint32_t place);

/* @offset, within the page, and @flags are for the arrived hook. */
void page_bring_in(struct machine *machine, uint32_t place, uint32_t offset, uint32_t flags);
void page_create(struct machine *machine, uint32_t place);

/* Eviction has two steps. The page is still local after the first. */
void page_take(struct machine *machine, uint32_t place);
void page_evict(struct machine *machine, uint32_t place);
void page_discard(struct machine *machine, uint32_t place);

/* Has the processor's cache fetch what a look at the extent will need. */
void look_prepare(const struct machine *machine, uint32_t extent);

/* Reads and clears an extent's accessed bits, and fills in what a hook is shown of it. */
void look_begin(struct machine *machine, uint32_t extent);

/* Gives the victims that the hook has chosen, less those that it may not. */
void look_end(struct machine *machine, __u64 victims[FARMEM_EXTENT_WORDS]);

/* hand.c */

/* Evicts until @pages more would leave the headroom free. */
void hand_make_room(struct machine *machine, uint64_t pages);

uint64_t scanner_due_ns(const struct machine *machine);
void scanner_run(struct machine *machine);

/* worker.c. These return 0 or -EBUSY, as the kfuncs do. */

int worker_add_range(struct machine *machine, struct request *range, bool is_urgent);
int worker_add_list(struct machine *machine, uint32_t pid, const __u64 *addresses, uint32_t nr);
uint64_t worker_due_ns(const struct machine *machine);
void worker_run(struct machine *machine);

/* For a fault on an awaited page: has its chunk read now. */
void worker_hurry(struct machine *machine, uint32_t place);

/* kfuncs.c */

/* The kfuncs serve this machine until the next call. */
const struct kfunc *kfuncs_for(struct machine *machine);

#endif
