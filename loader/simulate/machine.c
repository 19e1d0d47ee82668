// SPDX-License-Identifier: GPL-2.0
/* The program's accesses, and the clock that runs everything else between them. */
#include "loader/simulate/machine.h"

#include <sys/param.h>

#include "loader/base/report.h"
#include "loader/sandbox/helpers.h"

/* The module's headroom is the same for any number up to this. */
#define CPUS 4
/* Between two events. A timer or a request may set off the next for ever; time then jumps. */
#define MAX_WAKINGS 4096

static void set_budget(struct machine *machine, uint64_t budget)
{
	machine->budget = budget;
	machine->high = budget - farmem_headroom_under(budget, CPUS, false);
}

static void follow_policy_budget(struct machine *machine)
{
	uint64_t old = machine->budget;
	uint64_t budget = MIN(machine->local_limit,
			      MAX(machine->policy_budget, FARMEM_MIN_LOCAL_BYTES / PAGE_BYTES));

	if (budget == old)
		return;
	set_budget(machine, budget);
	hooks_update_group(machine);
	hook_call(machine, HOOK_BUDGET_CHANGED, old);
	hand_make_room(machine, 0);
}

static void do_due_work(struct machine *machine)
{
	worker_run(machine);
	if (machine->object.nr_timers)
		timers_run(&machine->object);
	if (scanner_due_ns(machine) <= sandbox_world.now_ns)
		scanner_run(machine);
	follow_policy_budget(machine);
	machine->due_ns = MIN(MIN(worker_due_ns(machine), scanner_due_ns(machine)),
			      timers_next_ns(&machine->object));
}

static void advance(struct machine *machine, uint64_t to_ns)
{
	for (int i = 0; machine->due_ns <= to_ns && i < MAX_WAKINGS; i++) {
		sandbox_world.now_ns = MAX(sandbox_world.now_ns, machine->due_ns);
		do_due_work(machine);
		machine->due_ns = MAX(machine->due_ns, sandbox_world.now_ns + ACCESS_NS);
	}
	sandbox_world.now_ns = to_ns;
}

void machine_wait(struct machine *machine, uint64_t ns)
{
	if (!machine->trace->format->is_timed)
		machine->waited_ns += ns;
}

static void report_fault(struct machine *machine, const struct event *event, uint32_t place,
			 uint32_t flags)
{
	struct farmem_fault *fault = &machine->shown->fault;
	struct page_ref page = page_ref(machine, place);
	struct word *word = word_of(machine, place);
	uint16_t now = now_ticks();

	/* The page came and went between two looks. */
	if (!(word->known & bit_of(place))) {
		*page.history = (struct farmem_history){ .last_used = now };
		*page.state = 0;
		word->known |= bit_of(place);
	}
	*fault = (struct farmem_fault){
		.address = event->address,
		.ip = event->ip,
		.pid = event->pid,
		.tid = event->tid,
		.flags = flags | (event->kind == EVENT_WRITE ? FARMEM_FAULT_WRITE : 0),
		.state = *page.state,
		.now = now,
	};
	farmem_history_show(page.history, fault);
	page.history->last_used = now;
	machine->counts.faults++;
	hook_call(machine, HOOK_FAULT, (uintptr_t)fault);
	*page.state = fault->state;
	page.history->faults = farmem_history_count(page.history->faults);
	machine_wait(machine, FAULT_NS);
}

static void take_fault(struct machine *machine, const struct event *event, uint32_t place)
{
	const struct word *word = word_of(machine, place);
	bool is_late = word->awaited & bit_of(place);

	if (!is_late)
		hand_make_room(machine, 1);
	sandbox_world.pid = event->pid;
	sandbox_world.tid = event->tid;
	report_fault(machine, event, place, is_late ? FARMEM_FAULT_LATE_PREFETCH : 0);
	if (is_late)
		worker_hurry(machine, place);
	if (word->far & bit_of(place)) {
		hand_make_room(machine, 1);
		page_bring_in(machine, place, event->address % PAGE_BYTES, 0);
	}
	sandbox_world.pid = sandbox_world.tid = 0;
}

static void apply(struct machine *machine, const struct event *event, uint32_t place)
{
	struct word *word = word_of(machine, place);
	uint64_t bit = bit_of(place);

	if (event->kind == EVENT_FREE)
		return page_discard(machine, place);
	if (!((word->local | word->far) & bit)) {
		hand_make_room(machine, 1);
		page_create(machine, place);
	}
	if (event->kind == EVENT_CREATE)
		return;
	if (word->far & bit)
		take_fault(machine, event, place);
	word->accessed |= bit;
	if (event->kind == EVENT_WRITE)
		word->dirty |= bit;
	machine->uses++;
	machine->usage_sum += machine->usage;
}

static int take_events(void *context, const struct event *events, int nr)
{
	struct machine *machine = context;
	bool is_timed = machine->trace->format->is_timed;
	uint32_t places[TRACE_BATCH];

	if (layout_locate(machine->layout, events, nr, places))
		return -1;
	for (int i = 0; i < nr; i++)
		__builtin_prefetch(word_of(machine, places[i]));
	for (int i = 0; i < nr; i++)
		if (word_of(machine, places[i])->far & bit_of(places[i]))
			page_prepare(machine, places[i]);
	for (int i = 0; i < nr; i++) {
		advance(machine, is_timed ? events[i].time_ns :
					    machine->uses * ACCESS_NS + machine->waited_ns);
		apply(machine, &events[i], places[i]);
	}
	return 0;
}

static int replay(void *context)
{
	struct machine *machine = context;
	struct counts *counts = &machine->counts;

	hooks_update_group(machine);
	if ((int32_t)hook_call(machine, HOOK_INIT, 0) || *counts->ejected)
		return fail("its init hook refused to start%s%s", *counts->ejected ? ": " : "",
			    counts->ejected);
	if (trace_replay(machine->trace, take_events, machine))
		return -1;
	hook_call(machine, HOOK_EXIT, 0);
	/* The module would count these at its next look. */
	for (uint32_t i = 0; i < machine->layout->nr_extents * FARMEM_EXTENT_WORDS; i++)
		counts->prefetch_hits += __builtin_popcountll(machine->words[i].prefetched &
							      machine->words[i].accessed);
	counts->mean_local_pages =
		machine->uses ? machine->usage_sum / machine->uses : machine->usage;
	counts->lacked_contents |= sandbox_world.memory_was_wanted;
	return 0;
}

static int set_up(struct machine *machine, const struct policy *policy, const struct btf *abi)
{
	const struct environment environment = { kfuncs_for(machine), abi };

	if (policy->object &&
	    object_link(&machine->object, policy->path, policy->object, &environment))
		return -1;
	machine->shown = sandbox_alloc(sizeof(*machine->shown));
	return machine->shown ? hooks_find(machine, policy) ?: pages_create(machine) : -1;
}

int machine_run(struct trace *trace, const struct layout *layout, const struct policy *policy,
		const struct btf *abi, uint64_t local_pages, struct counts *counts)
{
	struct machine *machine __free = allocated(calloc(1, sizeof(*machine)));
	int err;

	machine->trace = trace;
	machine->layout = layout;
	machine->local_limit = local_pages;
	machine->policy_budget = NO_BUDGET;
	set_budget(machine, local_pages);
	err = set_up(machine, policy, abi) ?: sandbox_guard(replay, machine);
	*counts = machine->counts;
	pages_free(machine);
	object_free(&machine->object);
	sandbox_reset();
	return err ? fail("cannot simulate the policy %s: %s", policy->name, failure()) : 0;
}
