// SPDX-License-Identifier: GPL-2.0
#include "loader/monitor/status.h"

#include <string.h>
#include <sys/param.h>

#include "loader/backends/backend.h"
#include "loader/backends/tiers.h"
#include "loader/base/figures.h"
#include "loader/base/report.h"
#include "loader/base/table.h"
#include "loader/base/text.h"
#include "loader/cli/commands.h"
#include "loader/monitor/ages.h"
#include "loader/monitor/hotness.h"
#include "loader/monitor/obstacle.h"
#include "loader/monitor/services.h"
#include "loader/policy/link.h"
#include "loader/policy/maps.h"
#include "loader/system/cgroup.h"
#include "loader/system/control.h"
#include "loader/system/pins.h"
#include "loader/system/pod.h"
#include "loader/system/pressure.h"

#define BAR_WIDTH 30

const char *status_policy(const struct farmem_status *status)
{
	return *status->policy ? status->policy : BUILTIN_POLICY;
}

json_t *status_summarize(const struct farmem_status *status)
{
	bool ejected = *status->ejected_policy;
	json_t *object = json_object();

	set_text(object, "cgroup", status->path);
	pod_describe_attachment(status->path, object);
	tiers_describe(status, object);
	set_number(object, "cgroup_id", status->cgroup_id);
	set_text(object, "policy", status_policy(status));
	set_text_or_null(object, "ejected_policy", ejected ? status->ejected_policy : NULL);
	set_text_or_null(object, "ejected_reason", ejected ? status->ejected_reason : NULL);
	set_text(object, "backend", status->backend);
	set_text(object, GRANULARITY_KEY, granularity_name(status->granularity));
	json_object_set_new(object, "overflow",
			    json_boolean(status->overflow == FARMEM_OVERFLOW_ON));
	set_number(object, "move_after_seconds",
		   status->move_after_seconds == FARMEM_NEVER ? 0 : status->move_after_seconds);
	figures_describe(attachment_figures, status, object);
	pressure_describe(status, object);
	set_number(object, "working_set_bytes", ages_working_set(&status->ages).bytes);
	return object;
}

static json_t *describe_ages(const struct farmem_ages *ages)
{
	json_t *buckets = json_array();

	for (int i = 0; i < FARMEM_AGE_BUCKETS; i++) {
		json_t *bucket = json_object();

		set_number(bucket, "from_seconds", age_from(i));
		set_number(bucket, "local_bytes", ages->local_pages[i] * PAGE_BYTES);
		set_number(bucket, "far_bytes", ages->far_pages[i] * PAGE_BYTES);
		json_object_set_new(bucket, "fault_rate", json_real(ages_fault_rate(ages, i)));
		json_array_append_new(buckets, bucket);
	}
	return buckets;
}

static json_t *describe_parameters(const struct farmem_status *status)
{
	struct live_params live;
	json_t *values =
		live_params_open(status, &live) ? json_object() : params_values(&live.params);

	live_params_close(&live);
	return values;
}

/* The first of the least healthy. A node is meant to fill up, so it counts only if alone or down. */
static json_t *describe_worst_backend(const struct farmem_status *status)
{
	json_auto_t *names = backend_names(status->backend);
	struct farmem_backend_info info, worst;
	json_t *name;
	int rank = -1;
	size_t i;

	json_array_foreach(names, i, name) {
		int own;

		if (backend_find(json_string_value(name), &info))
			continue;
		own = info.active ? 1 + (int)info.health : 2 + FARMEM_HEALTH_DOWN;
		if (info.kind == FARMEM_STORE_NODE && info.health != FARMEM_HEALTH_DOWN)
			own = 0;
		if (own > rank) {
			rank = own;
			worst = info;
		}
	}
	return rank < 0 ? NULL : backend_describe(&worst);
}

static void describe_backend(const struct farmem_status *status, json_t *object)
{
	static const char *const keys[] = { "health", "health_reason", "read_latency_p50_us",
					    "read_latency_p99_us" };
	json_auto_t *backend = describe_worst_backend(status);

	for (size_t i = 0; i < ARRAY_SIZE(keys); i++) {
		char *key __free = format_text("backend_%s", keys[i]);

		json_object_set(object, key, json_object_get(backend, keys[i]) ?: json_null());
	}
}

const char *status_pin_problem(const struct farmem_status *status)
{
	if (!hotness_is_pinned(status->cgroup_id))
		return "its pins are gone, as " BPFFS " was unmounted or they were removed";
	if (!link_was_installed(status))
		return "its policy has no pin, as that was removed or an attach was cut short";
	if (status->pressure_target_ppm && !link_has_controller(status))
		return "its controller has no pin, as that was removed or an attach was cut short";
	return NULL;
}

/* The RAM that is freed when @bytes of local memory leave, going by the pages that were tried. */
static uint64_t net_of_compression(const struct farmem_sample *sample, uint64_t bytes)
{
	double kept = (double)(sample->refused_weight * PAGE_BYTES + sample->weighted_bytes);

	if (!sample->weight)
		return bytes;
	return (uint64_t)((double)bytes * MAX(1 - kept / (double)(sample->weight * PAGE_BYTES), 0));
}

static void describe_prospects(const struct farmem_status *status, unsigned int fault_rate,
			       json_t *object)
{
	struct farmem_ages ages = status->ages;
	struct obstacle obstacle;
	uint64_t idle, movable = obstacle_find(status, &obstacle);
	uint64_t cache = ages_idle_cache(status, fault_rate);

	for (int i = 0; i < FARMEM_AGE_BUCKETS; i++)
		ages.local_pages[i] -= status->held_pages[i];
	set_text_or_null(object, "limited_by", obstacle.cause);
	set_text_or_null(object, "limited_remedy", obstacle.remedy);
	idle = MIN(ages_reclaimable(&ages, fault_rate), movable);
	set_number(object, "reclaimable_bytes", net_of_compression(&status->sample, idle) + cache);
	set_number(object, "reclaimable_memory_bytes", idle);
	set_number(object, "reclaimable_cache_bytes", cache);
	set_number(object, "reclaimable_fault_rate", fault_rate);
	free(obstacle.cause);
}

json_t *status_describe(const struct farmem_status *status, unsigned int fault_rate)
{
	char *pins __free = pin_path(status->cgroup_id, "");
	const struct farmem_ages *ages = &status->ages;
	json_t *object = status_summarize(status);

	set_number(object, "working_set_seconds", ages_working_set(ages).seconds);
	describe_prospects(status, fault_rate, object);
	set_number(object, "observed_seconds", ages->observed_ms / 1000);
	json_object_set_new(object, "idle_ages", describe_ages(ages));
	json_object_set_new(object, "parameters", describe_parameters(status));
	json_object_set_new(object, "policy_counters", maps_counters(status->cgroup_id, false));
	json_object_set_new(object, "controller_counters", maps_counters(status->cgroup_id, true));
	services_describe(status, object);
	describe_backend(status, object);
	set_text(object, "pin_path", pins);
	set_text_or_null(object, "pin_problem", status_pin_problem(status));
	return object;
}

json_t *status_describe_all(unsigned int fault_rate)
{
	json_t *all = json_array();

	for_each_attachment(status)
		json_array_append_new(all, status_describe(&status, fault_rate));
	return all;
}

static uint64_t bucket_bytes(const json_t *bucket)
{
	return get_number(bucket, "local_bytes") + get_number(bucket, "far_bytes");
}

static void print_bucket(const json_t *bucket, uint64_t largest)
{
	uint64_t local = get_number(bucket, "local_bytes");

	printf("  %6llu s %11s %11s %10.1f  ", get_number(bucket, "from_seconds"), size_text(local),
	       size_text(get_number(bucket, "far_bytes")),
	       json_real_value(json_object_get(bucket, "fault_rate")));
	for (uint64_t i = 0; i * largest < bucket_bytes(bucket) * BAR_WIDTH; i++)
		putchar(i * largest < local * BAR_WIDTH ? '#' : '.');
	putchar('\n');
}

static void print_ages(const json_t *status)
{
	const json_t *buckets = json_object_get(status, "idle_ages");
	uint64_t largest = 0;
	size_t i, end = 1;
	json_t *bucket;

	json_array_foreach(buckets, i, bucket) {
		largest = MAX(largest, bucket_bytes(bucket));
		if (bucket_bytes(bucket))
			end = i + 1;
	}
	printf("\nIdle ages (# local, . far), and the faults if all that old were far:\n"
	       "  %8s %11s %11s %10s\n",
	       "from", "local", "far", "faults/s");
	for (i = 0; i < end; i++)
		print_bucket(json_array_get(buckets, i), largest);
	printf("\nThe working set is about %s: what was used in the last %llu s.\n",
	       size_text(get_number(status, "working_set_bytes")),
	       get_number(status, "working_set_seconds"));
	printf("%s more could go at %llu faults a second, after %llu s of watching.\n",
	       size_text(get_number(status, "reclaimable_bytes")),
	       get_number(status, "reclaimable_fault_rate"),
	       get_number(status, "observed_seconds"));
	printf("That is %s of idle memory, less what it would take in RAM, and %s of idle page cache.\n",
	       size_text(get_number(status, "reclaimable_memory_bytes")),
	       size_text(get_number(status, "reclaimable_cache_bytes")));
}

static void print_member(const char *before, const json_t *object, const char *key)
{
	fputs(before, stdout);
	print_value(key, json_object_get(object, key));
}

static void print_pairs(const char *before, json_t *pairs)
{
	const char *key;
	json_t *value;

	if (json_object_size(pairs))
		fputs(before, stdout);
	json_object_foreach(pairs, key, value) {
		printf(" %s=", key);
		print_value("", value);
	}
}

static void print_tiers(const json_t *status)
{
	json_t *tier;
	size_t i;

	json_array_foreach(json_object_get(status, "tiers"), i, tier) {
		print_member("\ntier     ", tier, "backend");
		print_member(": ", tier, "far_bytes");
		print_member(" far, for ", tier, "ram_bytes");
		print_member(" of RAM; ", tier, "health");
		if (json_is_true(json_object_get(tier, "leaving")))
			fputs("; not in --backend any more", stdout);
	}
}

static void print_pressure(const json_t *status)
{
	if (!json_object_get(status, "pressure_percent"))
		return;
	print_member("\npressure ", status, "pressure_percent");
	if (json_is_real(json_object_get(status, "pressure_target_percent")))
		print_member(", against a target of ", status, "pressure_target_percent");
	if (*get_text(status, "controller")) {
		print_member("; the controller ", status, "controller");
		print_member(" has chosen a budget of ", status, "chosen_budget_bytes");
	}
	print_pairs("\ncounters", json_object_get(status, "controller_counters"));
	if (*get_text(status, "ejected_controller")) {
		print_member("\nejected  the controller ", status, "ejected_controller");
		print_member(": ", status, "ejected_controller_reason");
	}
}

static void print_status(const json_t *status)
{
	print_member("cgroup   ", status, "cgroup");
	if (*get_text(status, "pod")) {
		print_member("\npod      ", status, "namespace");
		print_member("/", status, "pod");
	}
	print_member("\nsaved    ", status, "saved_bytes");
	print_member(" of RAM, net, with ", status, "far_bytes");
	print_member(" far and ", status, "local_bytes");
	fputs(" local", stdout);
	print_pressure(status);
	print_member("\npolicy   ", status, "policy");
	print_pairs("", json_object_get(status, "parameters"));
	print_pairs("\ncounters", json_object_get(status, "policy_counters"));
	if (*get_text(status, "ejected_policy")) {
		print_member("\nejected  ", status, "ejected_policy");
		print_member(": ", status, "ejected_reason");
	}
	print_member("\nbackend  ", status, "backend");
	print_member(", ", status, "backend_health");
	if (*get_text(status, "backend_health_reason"))
		print_member(": it ", status, "backend_health_reason");
	else if (get_number(status, "backend_read_latency_p50_us"))
		printf(", half of the reads under %llu us and 99%% under %llu us",
		       get_number(status, "backend_read_latency_p50_us"),
		       get_number(status, "backend_read_latency_p99_us"));
	print_tiers(status);
	if (*get_text(status, "limited_by")) {
		print_member("\nlimited  ", status, "limited_by");
		print_member("; ", status, "limited_remedy");
	}
	print_member("\nhuge     granularity=", status, GRANULARITY_KEY);
	print_member("\npins     ", status, "pin_path");
	if (*get_text(status, "pin_problem"))
		printf(": %s; " PIN_REMEDY, get_text(status, "pin_problem"));
	puts("\n");
	services_print(status);
	figures_print(attachment_figures, status);
	print_ages(status);
}

static void print_list(const json_t *attachments)
{
	static const struct column columns[] = {
		{ "NAMESPACE", "namespace" },
		{ "POD", "pod" },
		{ "CGROUP", "cgroup" },
		{ "SAVED", "saved_bytes" },
		{ "PRESSURE", "pressure_percent" },
		{ "TARGET", "pressure_target_percent" },
		{ "POLICY", "policy" },
		{ "BACKEND", "backend" },
		{ "HEALTH", "backend_health" },
		{ "BUDGET", "budget_bytes" },
		{ "LOCAL", "local_bytes" },
		{ "FAR", "far_bytes" },
		{ "WORKING SET", "working_set_bytes" },
		{ "FAULTS", "faults" },
		{ "EJECTED", "ejected_policy" },
		{ "LIMITED BY", "limited_by" },
		{ 0 },
	};

	table_print(columns + (pod_is_named(attachments, "pod") ? 0 : 2), attachments,
		    "No cgroup is attached.");
}

int status_command(const struct args *args)
{
	struct farmem_status one;

	if (args->words[0])
		return cgroup_status(args->words[0], FARMEM_STATUS_SCAN, &one) ?:
			       report(status_describe(&one, args->fault_rate), print_status);
	return report(status_describe_all(args->fault_rate), print_list);
}
