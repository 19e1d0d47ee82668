// SPDX-License-Identifier: GPL-2.0
#include <ctype.h>
#include <sys/param.h>

#include "loader/base/report.h"
#include "loader/simulate/machine.h"

/* There is no node and no program to set marks, so promote and marked never run. */
static const char *const hook_names[NR_HOOKS] = {
	[HOOK_INIT] = "init",	      [HOOK_EXIT] = "exit",
	[HOOK_FAULT] = "fault",	      [HOOK_SCAN] = "scan",
	[HOOK_SCAN_END] = "scan_end", [HOOK_EVICT] = "evict",
	[HOOK_LAP_END] = "lap_end",   [HOOK_BUDGET_CHANGED] = "budget_changed",
	[HOOK_ARRIVED] = "arrived",   [HOOK_PLACE] = "place",
	[HOOK_LEFT] = "left",
};

int hooks_find(struct machine *machine, const struct policy *policy)
{
	for (enum hook hook = 0; hook < NR_HOOKS; hook++) {
		const struct bpf_program *program =
			policy->object ? policy_hook(policy, hook_names[hook]) : NULL;

		machine->hooks[hook] =
			program ? object_function(&machine->object, bpf_program__name(program)) :
				  NO_FUNCTION;
		if (program && !has_hook(machine, hook))
			return fail("its %s hook has no code; compile it again", hook_names[hook]);
	}
	return 0;
}

/* A hook's one argument is an array of those that its prototype has. */
uint64_t hook_call(struct machine *machine, enum hook hook, uint64_t arg)
{
	struct shown *shown = machine->shown;
	uint64_t result;

	if (!has_hook(machine, hook))
		return 0;
	shown->args[0] = (uintptr_t)&shown->group;
	shown->args[1] = arg;
	result = sandbox_call(&machine->object, machine->hooks[hook],
			      (uint64_t[SANDBOX_MAX_ARGS]){ (uintptr_t)shown->args });
	/* The hook may have started a timer. */
	if (machine->object.nr_timers)
		machine_wake(machine);
	return result;
}

void hooks_update_group(struct machine *machine)
{
	const struct counts *counts = &machine->counts;

	machine->shown->group = (struct farmem_group){
		.cgroup_id = SANDBOX_CGROUP_ID,
		.usage = machine->usage,
		.budget = machine->budget,
		.faults = counts->faults,
		.evicted = counts->evicted_pages,
		.prefetched = counts->prefetched_pages,
		.prefetch_hits = counts->prefetch_hits,
		.prefetch_wasted = counts->prefetch_wasted,
		.scans = machine->scanner.scans,
		.laps = machine->hand.laps,
		.stall_ns = counts->faults * FAULT_NS,
		.backend_read_ns = FAULT_NS,
		.backend_room = machine->layout->nr_pages,
		.nr_tiers = 1,
	};
}

void hooks_eject(struct machine *machine, const char *reason, size_t size)
{
	char *kept = machine->counts.ejected;

	if (*kept)
		return;
	for (size_t i = 0; i < MIN(size, FARMEM_REASON_LEN - 1) && reason[i]; i++)
		kept[i] = (char)(isprint((unsigned char)reason[i]) ? reason[i] : '?');
	*kept = (char)(*kept ?: '?');
	for (enum hook hook = 0; hook < NR_HOOKS; hook++)
		if (hook != HOOK_EXIT)
			machine->hooks[hook] = NO_FUNCTION;
	machine->object.nr_timers = 0;
	machine->scanner.interval_ms = 0;
	machine->policy_budget = NO_BUDGET;
	machine_wake(machine);
}
