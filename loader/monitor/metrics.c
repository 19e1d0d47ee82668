// SPDX-License-Identifier: GPL-2.0
/* The JSON of status and backend list, as OpenMetrics. */
#include <float.h>
#include <string.h>

#include "loader/backends/backend.h"
#include "loader/backends/tiers.h"
#include "loader/base/figures.h"
#include "loader/base/report.h"
#include "loader/base/text.h"
#include "loader/cli/commands.h"
#include "loader/monitor/status.h"
#include "loader/system/control.h"

#define MAX_LABELS 2

/* The series of a pod's cgroups have these labels too, as far as they apply. */
static const char *const pod_labels[] = { "namespace", "pod", "container" };

/* Objects of one kind, and the labels that tell them apart. */
struct subject {
	const char *prefix;
	struct {
		const char *name, *key;
	} labels[MAX_LABELS];
	const json_t *objects;
};

#define GAUGE(key_, meaning_) { .key = (key_), .meaning = (meaning_) }
#define COUNTER(key_, meaning_) { .key = (key_), .meaning = (meaning_), .is_counter = true }

/* The figures that farmemctl works out, or that only some kinds of backend have. */
static const struct figure more_attachment_figures[] = {
	GAUGE("saved_bytes", "RAM that the machine has gained, net of pools and metadata"),
	GAUGE("pressure_percent",
	      "time stalled on memory in the last 10 s; under a controller, the worst service's"),
	GAUGE("pressure_target_percent", "the target set with --pressure"),
	GAUGE("overflow", "1 if pages may go to the machine's own swap when every tier is full"),
	GAUGE("move_after_seconds", "idle time that moves a page down a tier, or 0 for never"),
	GAUGE("cgroup_id", "the inode number of the cgroup"),
	GAUGE("working_set_bytes", "the estimate of the working set"),
	GAUGE("working_set_seconds", "the time within which the working set was used"),
	GAUGE("reclaimable_bytes", "RAM that could be gained from idle memory and page cache"),
	GAUGE("reclaimable_memory_bytes", "that idle memory, before compression"),
	GAUGE("reclaimable_cache_bytes", "that page cache"),
	GAUGE("reclaimable_fault_rate", "the faults a second that it would cost at most"),
	GAUGE("observed_seconds", "time since attaching"),
	GAUGE("limited", "1 if something keeps pages local; farmem_limited_info names it"),
	{ 0 },
};

static const struct figure age_figures[] = {
	GAUGE("local_bytes", "local memory, by how long it has been idle"),
	GAUGE("far_bytes", "far memory, by how long it has been idle"),
	GAUGE("fault_rate", "faults a second if all memory that has been idle so long were far"),
	{ 0 },
};

static const struct figure tier_figures[] = {
	GAUGE("far_bytes", "the cgroup's memory that is only on this backend"),
	GAUGE("ram_bytes", "the RAM that this takes, with a share of the backend's tables"),
	GAUGE("saved_bytes", "the difference"),
	GAUGE("leaving", "1 if the backend is no longer one of the cgroup's tiers"),
	{ 0 },
};

static const struct figure service_figures[] = {
	GAUGE("saved_bytes", "the service's share of the attachment's saving"),
	GAUGE("local_bytes", "its local memory, page cache included"),
	GAUGE("far_bytes", "its memory that is only on a backend"),
	GAUGE("node_bytes", "the part of that on a node, still mapped"),
	GAUGE("swapped_bytes", "the part on swap-like backends and other swap"),
	GAUGE("min_bytes", "its memory.min"),
	GAUGE("low_bytes", "its memory.low"),
	GAUGE("budget_bytes", "the budget that the controller has chosen for it"),
	{ "pressure_percent", "time that it stalled on memory in the last 10 s",
	  .may_be_unknown = true },
	COUNTER("major_faults", "its faults that waited for a read, from a backend or a file"),
	{ "misses", "under a controller, uses of pages that had left, page cache included",
	  .is_counter = true, .may_be_unknown = true },
	{ 0 },
};

static const struct figure parameter_figures[] = {
	GAUGE("value", "a parameter of the policy that is a number or a switch"),
	{ 0 },
};

static const struct figure counter_figures[] = {
	COUNTER("value", "a counter that is declared with FARMEM_COUNTER"),
	{ 0 },
};

static const struct figure more_backend_figures[] = {
	GAUGE("full", "1 if it has no room for more pages"),
	GAUGE("last_tier", "1 if some attachment has no tier after it"),
	GAUGE("read_latency_p50_us", "half of the demand reads took less"),
	GAUGE("read_latency_p99_us", "99% of the demand reads took less"),
	GAUGE("memory_bytes", "the RAM that a zram backend or a pool takes here"),
	GAUGE("compressed_bytes", "the size of its pages after compression"),
	GAUGE("level", "its compressor's level"),
	GAUGE("write_limit_bytes", "the most that is written to it within 24 hours"),
	GAUGE("written_today_bytes", "what counts against that"),
	GAUGE("shadow_bytes", "a node's copies of pages that were promoted"),
	GAUGE("copies", "copies that a pool keeps of each page"),
	GAUGE("timeout_seconds", "how long a fault waits for a server"),
	GAUGE("encrypted", "1 if a pool encrypts its pages"),
	GAUGE("tos", "the type of service of a pool's packets"),
	GAUGE("degraded_pages", "pages that have too few copies"),
	COUNTER("rebuilt_pages", "copies that were made again"),
	{ 0 },
};

static const struct figure server_figures[] = {
	GAUGE("up", "1 if the server answers"),
	GAUGE("down_seconds", "how long it has been down"),
	GAUGE("held_bytes", "its memory that the backend holds"),
	GAUGE("room_bytes", "what more it could lend"),
	GAUGE("quota_bytes", "the most that it lends to one client"),
	GAUGE("grace_seconds", "how long it keeps the memory of a client that is away"),
	GAUGE("queues", "data queues to it"),
	GAUGE("ping_us", "its last round trip"),
	COUNTER("reconnects", "times that it came back"),
	COUNTER("resets", "times that it came back empty"),
	COUNTER("checksum_errors", "pages that it returned corrupt"),
	{ 0 },
};

static void print_family(const struct subject *subject, const char *name, const char *type,
			 const char *help)
{
	printf("# TYPE %s%s %s\n# HELP %s%s %s\n", subject->prefix, name, type, subject->prefix,
	       name, help);
}

static void print_label(const char *before, const char *label, const json_t *value)
{
	char *number __free = json_is_integer(value) ? value_text("", value) : NULL;

	printf("%s%s=\"", before, label);
	text_print(stdout, number ?: json_string_value(value) ?: "", TEXT_LABEL);
	putchar('"');
}

/* Leaves the braces open for more labels. */
static void begin_sample(const struct subject *subject, const json_t *object, const char *name,
			 const char *suffix)
{
	printf("%s%s%s", subject->prefix, name, suffix);
	for (int i = 0; i < MAX_LABELS && subject->labels[i].name; i++)
		print_label(i ? "," : "{", subject->labels[i].name,
			    json_object_get(object, subject->labels[i].key));
	for (size_t i = 0; i < ARRAY_SIZE(pod_labels); i++)
		if (*get_text(object, pod_labels[i]))
			print_label(",", pod_labels[i], json_object_get(object, pod_labels[i]));
}

/* Times are in seconds here. Returns the decimal places that this takes, or 0 for other keys. */
static int places_of(const char *key)
{
	if (ends_with(key, "_ms"))
		return 3;
	return ends_with(key, "_us") ? 6 : 0;
}

static void end_sample(const json_t *value, int places)
{
	if (json_is_null(value))
		puts("} +Inf");
	else if (json_is_boolean(value))
		printf("} %d\n", json_is_true(value));
	else if (json_is_real(value))
		printf("} %.*g\n", DBL_DIG, json_real_value(value));
	else if (places)
		printf("} %.*f\n", places, json_number_value(value) / (places == 3 ? 1e3 : 1e6));
	else
		printf("} %lld\n", json_integer_value(value));
}

/* null is no limit for a size, and no measurement yet for a time. */
static bool is_sample(const struct figure *figure, const json_t *value)
{
	if (json_is_null(value))
		return !figure->may_be_unknown && !places_of(figure->key);
	return json_is_number(value) || json_is_boolean(value);
}

static void print_figure(const struct subject *subject, const struct figure *figure)
{
	int places = places_of(figure->key);
	int len = (int)(strlen(figure->key) - (places ? strlen("ms") : 0));
	char *name __free = format_text("%.*s%s", len, figure->key, places ? "seconds" : "");
	json_t *object;
	size_t i;

	/* OpenMetrics types a counter without its _total and node_exporter with it: tell neither. */
	if (figure->is_counter)
		printf("# HELP %s%s_total %s\n", subject->prefix, name, figure->meaning);
	else
		print_family(subject, name, "gauge", figure->meaning);
	json_array_foreach(subject->objects, i, object) {
		const json_t *value = json_object_get(object, figure->key);

		if (!is_sample(figure, value))
			continue;
		begin_sample(subject, object, name, figure->is_counter ? "_total" : "");
		end_sample(value, places);
	}
}

static void print_figures(const struct subject *subject, const struct figure *figures)
{
	for (; figures->key; figures++)
		print_figure(subject, figures);
}

/*
 * Text, as the labels of a gauge that is always 1, since node_exporter does not know the type
 * info. Objects that have no text under @first are left out. @second may be NULL.
 */
static void print_names(const struct subject *subject, const char *name, const char *help,
			const char *first, const char *second)
{
	json_t *object;
	size_t i;

	print_family(subject, name, "gauge", help);
	json_array_foreach(subject->objects, i, object) {
		if (!*get_text(object, first))
			continue;
		begin_sample(subject, object, name, "");
		print_label(",", first, json_object_get(object, first));
		if (second)
			print_label(",", second, json_object_get(object, second));
		puts("} 1");
	}
}

static void print_latency(const struct subject *backends)
{
	static const char name[] = "read_latency_seconds";
	json_t *backend, *count;
	size_t i, bucket;

	print_family(backends, name, "histogram", "a sample of the demand reads");
	json_array_foreach(backends->objects, i, backend) {
		const json_t *buckets = json_object_get(backend, "read_latency_buckets");
		long long total = 0;

		json_array_foreach(buckets, bucket, count) {
			total += json_integer_value(count);
			begin_sample(backends, backend, name, "_bucket");
			if (bucket + 1 < json_array_size(buckets))
				printf(",le=\"%.7g\"} %lld\n", (double)(1 << bucket) / 1e6, total);
			else
				printf(",le=\"+Inf\"} %lld\n", total);
		}
		begin_sample(backends, backend, name, "_count");
		printf("} %lld\n", total);
		begin_sample(backends, backend, name, "_sum");
		printf("} %.9f\n", (double)get_number(backend, "read_latency_sum_ns") / 1e9);
	}
}

/* Gives @row its parent's @name_key, and its pod unless it names its own. Returns @row. */
static json_t *inherit_labels(json_t *row, const json_t *parent, const char *name_key)
{
	json_object_set(row, name_key, json_object_get(parent, name_key));
	for (size_t i = 0; i < ARRAY_SIZE(pod_labels); i++)
		if (!json_object_get(row, pod_labels[i]))
			json_object_set(row, pod_labels[i], json_object_get(parent, pod_labels[i]));
	return row;
}

/* The objects in the array @key of all @parents, each with its parent's labels. */
static json_t *gather(const json_t *parents, const char *key, const char *name_key)
{
	json_t *rows = json_array(), *parent, *row;
	size_t i, j;

	json_array_foreach(parents, i, parent)
		json_array_foreach(json_object_get(parent, key), j, row)
			json_array_append(rows, inherit_labels(row, parent, name_key));
	return rows;
}

/* A row for each key and value in the object @member of all @attachments. */
static json_t *gather_pairs(const json_t *attachments, const char *member)
{
	json_t *rows = json_array(), *attachment, *value;
	const char *key;
	size_t i;

	json_array_foreach(attachments, i, attachment) {
		json_object_foreach(json_object_get(attachment, member), key, value) {
			json_t *row = json_pack("{ss,sO}", "key", key, "value", value);

			json_array_append_new(rows, inherit_labels(row, attachment, "cgroup"));
		}
	}
	return rows;
}

static void print_counters(const json_t *attachments, const char *member, const char *prefix)
{
	json_auto_t *rows = gather_pairs(attachments, member);
	const struct subject counters = { prefix,
					  { { "cgroup", "cgroup" }, { "counter", "key" } },
					  rows };

	print_figures(&counters, counter_figures);
}

static void print_attachments(const json_t *objects)
{
	json_auto_t *age_rows = gather(objects, "idle_ages", "cgroup");
	json_auto_t *tier_rows = gather(objects, "tiers", "cgroup");
	json_auto_t *service_rows = gather(objects, "services", "cgroup");
	json_auto_t *parameter_rows = gather_pairs(objects, "parameters");
	const struct subject attachments = { "farmem_", { { "cgroup", "cgroup" } }, objects };
	const struct subject ages = { "farmem_idle_",
				      { { "cgroup", "cgroup" },
					{ "from_seconds", "from_seconds" } },
				      age_rows };
	const struct subject tiers = { "farmem_tier_",
				       { { "cgroup", "cgroup" }, { "backend", "backend" } },
				       tier_rows };
	const struct subject services = { "farmem_service_",
					  { { "cgroup", "cgroup" }, { "service", "service" } },
					  service_rows };
	const struct subject parameters = { "farmem_parameter_",
					    { { "cgroup", "cgroup" }, { "parameter", "key" } },
					    parameter_rows };
	json_t *object;
	size_t i;

	json_array_foreach(objects, i, object)
		json_object_set_new(object, "limited",
				    json_boolean(*get_text(object, "limited_by")));
	print_names(&attachments, "attachment_info", "an attachment's policy and backend", "policy",
		    "backend");
	print_names(&attachments, "granularity_info", "how huge pages move", GRANULARITY_KEY, NULL);
	print_names(&attachments, "ejected_info", "the policy that was ejected, and why",
		    "ejected_policy", "ejected_reason");
	print_names(&attachments, "controller_info", "what sets the budgets", "controller", NULL);
	print_names(&attachments, "ejected_controller_info",
		    "the controller that was ejected, and why", "ejected_controller",
		    "ejected_controller_reason");
	print_names(&attachments, "limited_info", "what keeps pages local", "limited_by", NULL);
	print_names(&attachments, "pin_problem_info", "what is missing from bpffs", "pin_problem",
		    NULL);
	print_figures(&attachments, attachment_figures);
	print_figures(&attachments, more_attachment_figures);
	print_counters(objects, "policy_counters", "farmem_policy_");
	print_counters(objects, "controller_counters", "farmem_controller_");
	print_figures(&tiers, tier_figures);
	print_figures(&services, service_figures);
	print_figures(&ages, age_figures);
	print_figures(&parameters, parameter_figures);
	print_names(&parameters, "info", "a parameter of the policy that is a choice", "value",
		    NULL);
}

static void print_backends(const json_t *objects)
{
	json_auto_t *server_rows = gather(objects, "servers", "name");
	const struct subject backends = { "farmem_backend_", { { "backend", "name" } }, objects };
	const struct subject servers = { "farmem_backend_server_",
					 { { "backend", "name" }, { "server", "address" } },
					 server_rows };
	json_t *backend, *server;
	size_t i;

	json_array_foreach(objects, i, backend)
		json_object_set_new(backend, "last_tier",
				    json_boolean(tiers_end_in(get_text(backend, "name"))));
	print_names(&backends, "info", "a backend's spec and health", "spec", "health");
	print_names(&backends, "health_info", "why its health is not ok", "health_reason", NULL);
	print_names(&backends, "algorithm_info", "a zram backend's compressor", "algorithm", NULL);
	print_figures(&backends, backend_figures);
	print_figures(&backends, more_backend_figures);
	print_latency(&backends);

	json_array_foreach(server_rows, i, server)
		json_object_set_new(server, "up",
				    json_boolean(strcmp(get_text(server, "state"), "down") != 0));
	print_names(&servers, "info", "a server's state, and why it is down", "state", "reason");
	print_figures(&servers, server_figures);
}

static void print_metrics(const json_t *all)
{
	print_attachments(json_object_get(all, "attachments"));
	print_backends(json_object_get(all, "backends"));
	puts("# EOF");
}

int metrics_command(const struct args *args)
{
	return report(json_pack("{so,so}", "attachments", status_describe_all(args->fault_rate),
				"backends", backend_describe_all()),
		      print_metrics);
}
