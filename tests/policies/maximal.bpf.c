// SPDX-License-Identifier: GPL-2.0
/* Uses every hook and kfunc, does what its parameters say, and records what it is shown. */
#include <farmem/policy.h>

enum request {
	REQUEST_PREFETCH,
	REQUEST_EVICT,
	REQUEST_INTERVAL,
	REQUEST_FAIL,
};

FARMEM_PARAM(u32, pid, 0, 0, 4194304, "the process to watch, and to make requests about");
FARMEM_PARAM(u64, address, 0, 0, 9223372036854775807, "the page to watch, or a request's first");
FARMEM_PARAM(u32, pages, 0, 0, 4294967295, "of a request; milliseconds for an interval");
FARMEM_PARAM(s32, stride, 1, -2147483648, 2147483647, "of a prefetch");
FARMEM_PARAM(enum request, request, REQUEST_PREFETCH, 0, 3, "what to ask for");
FARMEM_PARAM(u32, serial, 0, 0, 4294967295, "a change makes the request, after the next scan");
FARMEM_PARAM(u32, mark, 0, 0, 4294967295, "if not 0, scans store it in the watched page's state");

#define BITMAPS(X) X(present) X(accessed) X(dirty) X(far) X(arrived) X(prefetched)
#define FIELD(name) u64 name;

struct seen {
	u64 inits, exits, faults, scans, scan_ends, evicts, lap_ends, budget_changes;
	u64 early_hooks, late_hooks; /* before init, after exit */
	u64 cgroup_id, usage, budget, old_budget, group_faults, group_evicted, wanted;
	u64 serial;
	s64 result;
	struct {
		u64 address, ip, pid, tid, flags, state, idle_ticks, looks, faults;
	} fault;
	/* The watched page: the bits of the latest scan, and those of any. */
	struct {
		BITMAPS(FIELD)
	} bits, ever;
	struct {
		u64 state, faults, looks, last_used, nr_present, nr_far;
	} page;
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1);
	__type(key, u32);
	__type(value, struct seen);
} seen_by_policy SEC(".maps");

static __always_inline struct seen *enter(void)
{
	struct seen *seen = bpf_map_lookup_elem(&seen_by_policy, &(u32){ 0 });

	if (seen) {
		seen->early_hooks += !seen->inits;
		seen->late_hooks += seen->exits;
	}
	return seen;
}

s32 FARMEM_HOOK(on_init, struct farmem_group *group)
{
	struct seen *seen = bpf_map_lookup_elem(&seen_by_policy, &(u32){ 0 });

	if (seen) {
		seen->inits++;
		seen->cgroup_id = group->cgroup_id;
	}
	return farmem_set_scan_interval(group, 20);
}

void FARMEM_HOOK(on_exit, struct farmem_group *group)
{
	struct seen *seen = enter();

	if (seen)
		seen->exits++;
}

void FARMEM_HOOK(on_fault, struct farmem_group *group, struct farmem_fault *fault)
{
	struct seen *seen = enter();

	if (!seen)
		return;
	seen->faults++;
	if ((fault->address ^ param_address) >> FARMEM_PAGE_SHIFT)
		return;
	seen->fault.address = fault->address;
	seen->fault.ip = fault->ip;
	seen->fault.pid = fault->pid;
	seen->fault.tid = fault->tid;
	seen->fault.flags = fault->flags;
	seen->fault.state = fault->state++;
	seen->fault.idle_ticks = (u16)(fault->now - fault->last_used);
	seen->fault.looks = fault->looks;
	seen->fault.faults = fault->faults;
}

void FARMEM_HOOK(on_scan, struct farmem_group *group, struct farmem_extent *extent)
{
	u64 offset = (param_address - extent->address) >> FARMEM_PAGE_SHIFT;
	u64 index = farmem_index(offset, FARMEM_EXTENT_PAGES);
	struct seen *seen = enter();
	struct farmem_view view;

	if (!seen || !farmem_view(extent, &view))
		return;
	seen->scans++;
	if (extent->pid != param_pid || offset >= FARMEM_EXTENT_PAGES)
		return;
#define RECORD(name)                                              \
	seen->bits.name = farmem_test(view.bitmaps->name, index); \
	seen->ever.name |= seen->bits.name;
	BITMAPS(RECORD)
	if (param_mark)
		view.states[index] = param_mark;
	seen->page.state = view.states[index];
	seen->page.faults = view.histories[index].faults;
	seen->page.looks = view.histories[index].looks;
	seen->page.last_used = view.histories[index].last_used;
	seen->page.nr_present = extent->nr_present;
	seen->page.nr_far = extent->nr_far;
}

static __always_inline s32 make_request(struct farmem_group *group)
{
	switch (param_request) {
	case REQUEST_PREFETCH:
		return farmem_prefetch(group, param_pid, param_address, param_pages, param_stride);
	case REQUEST_EVICT:
		return farmem_evict(group, param_pid, param_address, param_pages);
	case REQUEST_INTERVAL:
		return farmem_set_scan_interval(group, param_pages);
	default:
		farmem_give_up(group, "asked to give up");
		return 0;
	}
}

void FARMEM_HOOK(on_scan_end, struct farmem_group *group)
{
	struct seen *seen = enter();
	u32 serial = param_serial;

	if (!seen)
		return;
	seen->usage = group->usage;
	seen->group_faults = group->faults;
	seen->group_evicted = group->evicted;
	if (seen->serial != serial)
		seen->result = make_request(group);
	seen->serial = serial;
	seen->scan_ends++;
}

void FARMEM_HOOK(on_evict, struct farmem_group *group, struct farmem_extent *extent)
{
	struct seen *seen = enter();
	struct farmem_view view;

	if (!seen || !farmem_view(extent, &view))
		return;
	seen->evicts++;
	seen->wanted = farmem_max(seen->wanted, extent->wanted);
	for (int word = 0; word < FARMEM_EXTENT_WORDS; word++)
		view.victims[word] = view.bitmaps->present[word];
}

void FARMEM_HOOK(on_lap_end, struct farmem_group *group)
{
	struct seen *seen = enter();

	if (seen)
		seen->lap_ends++;
}

void FARMEM_HOOK(on_budget, struct farmem_group *group, u64 old_budget)
{
	struct seen *seen = enter();

	if (!seen)
		return;
	seen->budget = group->budget;
	seen->old_budget = old_budget;
	seen->budget_changes++;
}

FARMEM_POLICY("Every hook and kfunc", .init = (void *)on_init, .exit = (void *)on_exit,
	      .fault = (void *)on_fault, .scan = (void *)on_scan, .scan_end = (void *)on_scan_end,
	      .evict = (void *)on_evict, .lap_end = (void *)on_lap_end,
	      .budget_changed = (void *)on_budget);
