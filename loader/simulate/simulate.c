// SPDX-License-Identifier: GPL-2.0
/* farmemctl simulate */
#include <errno.h>
#include <fcntl.h>
#include <libgen.h>
#include <string.h>
#include <sys/param.h>

#include "loader/base/report.h"
#include "loader/base/table.h"
#include "loader/base/text.h"
#include "loader/cli/commands.h"
#include "loader/simulate/chart.h"
#include "loader/simulate/machine.h"
#include "loader/simulate/optimum.h"

#define OPTIMUM "optimum"
/* A chart has a budget at each such share of the trace's memory, and --local. */
#define CHART_STEPS 10

struct simulation {
	const struct args *args;
	struct trace trace;
	struct layout layout;
	struct policy *policies;
	size_t nr_policies;
	struct btf *abi;
	uint64_t local_pages;
	uint64_t budgets[CHART_STEPS + 1]; /* in ascending order; --local is one of them */
	size_t nr_budgets;
};

struct optimum_run {
	const struct layout *layout;
	struct optimum optimum;
};

static int feed_optimum(void *context, const struct event *events, int nr)
{
	struct optimum_run *run = context;
	uint32_t pages[TRACE_BATCH];

	if (layout_locate(run->layout, events, nr, pages))
		return -1;
	if (run->optimum.now + (uint64_t)nr > run->layout->nr_events)
		return fail("the trace has grown meanwhile; simulate a copy of it");
	for (int i = 0; i < nr; i++) {
		pages[i] = layout_number(run->layout, pages[i]);
		__builtin_prefetch(&run->optimum.last_used[pages[i]]);
	}
	for (int i = 0; i < nr; i++) {
		if (events[i].kind == EVENT_FREE)
			optimum_forget(&run->optimum, pages[i]);
		else if (events[i].kind != EVENT_CREATE || !run->optimum.last_used[pages[i]])
			optimum_use(&run->optimum, pages[i], events[i].kind == EVENT_WRITE);
	}
	return 0;
}

static int run_optimum(struct simulation *simulation, uint64_t frames, struct counts *counts)
{
	struct optimum_run run = { .layout = &simulation->layout };
	int err;

	optimum_begin(&run.optimum, run.layout->nr_pages, run.layout->nr_events, frames);
	err = trace_replay(&simulation->trace, feed_optimum, &run);
	optimum_end(&run.optimum);
	*counts = (struct counts){ .faults = run.optimum.reads,
				   .read_pages = run.optimum.reads,
				   .written_pages = run.optimum.writes };
	return err;
}

static json_t *describe_counts(const struct counts *counts, uint64_t budget, bool is_optimum)
{
	json_t *object = json_object();

	json_object_set_new(object, "local_bytes",
			    budget == NO_BUDGET ? json_null() :
						  json_integer((json_int_t)(budget * PAGE_BYTES)));
	set_number(object, "faults", counts->faults);
	set_number(object, "read_pages", counts->read_pages);
	set_number(object, "written_pages", counts->written_pages);
	set_number(object, "prefetched_pages", counts->prefetched_pages);
	set_number(object, "prefetch_hits", counts->prefetch_hits);
	set_number(object, "prefetch_wasted", counts->prefetch_wasted);
	if (is_optimum)
		return object;
	set_number(object, "evicted_pages", counts->evicted_pages);
	set_number(object, "dropped_requests", counts->dropped_requests);
	set_number(object, "mean_local_bytes", counts->mean_local_pages * PAGE_BYTES);
	set_text_or_null(object, "ejected", *counts->ejected ? counts->ejected : NULL);
	return object;
}

static void explain(const char *name, const struct counts *counts)
{
	if (*counts->ejected)
		note("%s was ejected, and the built-in clock took over: %s", name, counts->ejected);
	if (counts->lacked_contents)
		note("%s reads the program's memory, which a trace does not have; measure that part "
		     "of it under the module",
		     name);
	if (counts->lacked_mappings)
		note("%s asks about mappings that the trace does not describe; it was told that they "
		     "are anonymous",
		     name);
}

/* Without a @policy, the optimum. Adds the result to @results. */
static int simulate(struct simulation *simulation, const char *name, const struct policy *policy,
		    json_t *results)
{
	json_auto_t *curve = json_array();
	json_t *result = json_pack("{so}", "policy", json_text(name));

	json_array_append_new(results, result);
	for (size_t i = 0; i < simulation->nr_budgets; i++) {
		uint64_t budget = simulation->budgets[i];
		struct counts counts;
		json_t *point;

		if (policy ? machine_run(&simulation->trace, &simulation->layout, policy,
					 simulation->abi, budget, &counts) :
			     run_optimum(simulation, budget, &counts))
			return -1;
		point = describe_counts(&counts, budget, !policy);
		if (budget == simulation->local_pages) {
			json_object_update(result, point);
			explain(name, &counts);
		}
		if (budget != NO_BUDGET)
			json_array_append(curve, point);
		json_decref(point);
	}
	if (simulation->args->svg)
		json_object_set(result, "curve", curve);
	return 0;
}

static void add_budget(struct simulation *simulation, uint64_t pages)
{
	if (pages &&
	    (!simulation->nr_budgets || pages > simulation->budgets[simulation->nr_budgets - 1]))
		simulation->budgets[simulation->nr_budgets++] = pages;
}

static int choose_budgets(struct simulation *simulation)
{
	uint64_t all = simulation->layout.nr_pages;
	uint64_t bytes = size_resolve(&simulation->args->local, all * PAGE_BYTES);

	simulation->local_pages = bytes == SIZE_UNLIMITED ? NO_BUDGET : bytes / PAGE_BYTES;
	if (!simulation->local_pages)
		return fail_usage("--local is %s, which is less than a page; give at least 4K",
				  size_text(bytes));
	for (uint64_t step = 1; simulation->args->svg && step <= CHART_STEPS; step++) {
		if (simulation->local_pages < all * step / CHART_STEPS)
			add_budget(simulation, simulation->local_pages);
		add_budget(simulation, all * step / CHART_STEPS);
	}
	add_budget(simulation, simulation->local_pages);
	return 0;
}

/* Each setting goes to the policies that have its key. If none has, the first says what it has. */
static int apply_settings(struct simulation *simulation)
{
	const struct settings *settings = &simulation->args->settings;

	if (settings->granularity == FARMEM_GRANULARITY_2M)
		return fail_usage("the simulator has no huge pages; leave out granularity");
	for (unsigned int i = 0; i < settings->nr; i++) {
		const struct settings one = { .items = { settings->items[i] }, .nr = 1 };
		bool is_known = false;

		for (size_t j = 0; j < simulation->nr_policies; j++)
			is_known |= !!params_find(&simulation->policies[j].params, one.items[0]);
		for (size_t j = 0; j < simulation->nr_policies; j++) {
			struct policy *policy = &simulation->policies[j];

			if ((!is_known || params_find(&policy->params, one.items[0])) &&
			    params_apply(&policy->params, &one, policy->name))
				return -1;
		}
	}
	return 0;
}

static int open_policy(struct simulation *simulation, const char *spec)
{
	struct policy *policy = &simulation->policies[simulation->nr_policies++];

	if (policy_open(spec, policy))
		return -1;
	return policy->object ? policy_check_abi(policy, policy_abi_version(), "simulator") : 0;
}

static int open_policies(struct simulation *simulation)
{
	char *current __free = format_text("%s/" DEFAULT_POLICY ".bpf.o", policy_directory());
	const char *const *specs = simulation->args->words + 1;

	simulation->policies = allocated(calloc(MAX_WORDS, sizeof(*simulation->policies)));
	for (size_t i = 0; i < MAX_WORDS - 1 && specs[i]; i++)
		if (strcmp(specs[i], OPTIMUM) != 0 && open_policy(simulation, specs[i]))
			return -1;
	if (!specs[0] && open_policy(simulation, DEFAULT_POLICY))
		return -1;
	/* That was compiled with this program, so it has the contexts as the machine has them. */
	simulation->abi = access(current, R_OK) ? NULL : btf__parse_elf(current, NULL);
	return apply_settings(simulation);
}

/* Its name, unless another row has that too. */
static const char *row_name(const struct simulation *simulation, const struct policy *policy)
{
	bool is_taken = !strcmp(policy->name, OPTIMUM);

	for (size_t i = 0; i < simulation->nr_policies; i++)
		is_taken |= &simulation->policies[i] != policy &&
			    !strcmp(simulation->policies[i].name, policy->name);
	return is_taken && policy->path && !strstr(policy->path, policy_directory()) ?
		       policy->path :
		       policy->name;
}

static void print_results(const json_t *results)
{
	static const struct column columns[] = {
		{ "POLICY", "policy" },
		{ "FAULTS", "faults" },
		{ "READ", "read_pages" },
		{ "WRITTEN", "written_pages" },
		{ "PREFETCHED", "prefetched_pages" },
		{ "WASTED", "prefetch_wasted" },
		{ "MEAN LOCAL", "mean_local_bytes" },
		{ "READ/OPTIMUM", "ratio" },
		{ 0 },
	};
	json_auto_t *rows = json_deep_copy(results);
	uint64_t least = get_number(json_array_get(rows, json_array_size(rows) - 1), "read_pages");
	json_t *row;
	size_t i;

	json_array_foreach(rows, i, row) {
		char *ratio __free = format_text("%12.2f", (double)get_number(row, "read_pages") /
								   (double)MAX(least, 1));

		set_text(row, "ratio", least ? ratio : "           -");
	}
	table_print(columns, rows, "");
}

static int draw(const struct simulation *simulation, const char *title, const json_t *results)
{
	const char *path = simulation->args->svg;
	FILE *out = strcmp(path, "-") ? fopen(path, "we") : stdout;
	bool lost;

	if (!out)
		return fail("cannot write %s: %m", path);
	chart_draw(out, title, results);
	lost = ferror(out);
	return out != stdout && (fclose(out) || lost) ? fail("cannot write %s: %m", path) : 0;
}

static int show(const struct simulation *simulation, json_t *results)
{
	const struct layout *layout = &simulation->layout;
	const char *svg = simulation->args->svg;
	char *title __free = format_text("%lu accesses to %s", layout->nr_accesses,
					 size_text(layout->nr_pages * PAGE_BYTES));

	if (svg && draw(simulation, title, results))
		return -1;
	if (svg && !strcmp(svg, "-"))
		return 0;
	if (!json_output)
		printf("%s, with a budget of %s; reads and writes are in pages\n", title,
		       size_text(simulation->local_pages == NO_BUDGET ?
					 SIZE_UNLIMITED :
					 simulation->local_pages * PAGE_BYTES));
	return report(json_incref(results), print_results);
}

static bool may_write(const char *path)
{
	char *copy __free = format_text("%s", path);

	return !faccessat(AT_FDCWD, path, W_OK, AT_EACCESS) ||
	       (errno == ENOENT && !faccessat(AT_FDCWD, dirname(copy), W_OK, AT_EACCESS));
}

/* Before the simulations, which may take minutes. */
static int check_options(const struct args *args)
{
	if (!(args->given & OPTION(LOCAL)))
		return fail_usage("--local is missing; give the memory to keep local, such as "
				  "--local 1G or --local 50%%");
	if (!args->svg)
		return 0;
	if (!strcmp(args->svg, "-"))
		return json_output ? fail_usage("SVG and JSON cannot share the output; give --svg "
						"a file") :
				     0;
	if (is_same_file(args->svg, args->words[0]))
		return fail_usage("--svg would overwrite the trace; give another file");
	return may_write(args->svg) ? 0 : fail("cannot write %s: %m", args->svg);
}

static int run(struct simulation *simulation)
{
	json_auto_t *results = json_array();

	if (check_options(simulation->args) ||
	    trace_open(&simulation->trace, simulation->args->words[0]) ||
	    open_policies(simulation) || layout_build(&simulation->layout, &simulation->trace) ||
	    choose_budgets(simulation))
		return -1;
	if (simulation->trace.caveat)
		note("the trace %s: %s", simulation->trace.name, simulation->trace.caveat);
	for (size_t i = 0; i < simulation->nr_policies; i++) {
		const struct policy *policy = &simulation->policies[i];

		if (simulate(simulation, row_name(simulation, policy), policy, results))
			return -1;
	}
	return simulate(simulation, OPTIMUM, NULL, results) ?: show(simulation, results);
}

int simulate_command(const struct args *args)
{
	struct simulation simulation = { .args = args };
	int err = run(&simulation);

	for (size_t i = 0; i < simulation.nr_policies; i++)
		policy_close(&simulation.policies[i]);
	free(simulation.policies);
	btf__free(simulation.abi);
	layout_free(&simulation.layout);
	trace_close(&simulation.trace);
	return err;
}
