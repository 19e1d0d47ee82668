// SPDX-License-Identifier: GPL-2.0
#include <string.h>

#include "loader/backends/backend.h"
#include "loader/backends/health.h"
#include "loader/base/figures.h"
#include "loader/base/report.h"
#include "loader/base/table.h"
#include "loader/base/text.h"
#include "loader/cli/commands.h"
#include "loader/system/control.h"

/* The upper edge of the bucket that holds the percentile; null before the first read. */
static json_t *percentile(const __u64 *buckets, unsigned int percent)
{
	uint64_t total = 0, below = 0;

	for (int i = 0; i < FARMEM_LATENCY_BUCKETS; i++)
		total += buckets[i];
	for (int i = 0; total && i < FARMEM_LATENCY_BUCKETS; i++) {
		below += buckets[i];
		if (below * 100 >= total * percent)
			return json_integer(1LL << i);
	}
	return json_null();
}

static void describe_latency(const struct farmem_backend_info *info, json_t *object)
{
	json_t *buckets = json_array();

	for (int i = 0; i < FARMEM_LATENCY_BUCKETS; i++)
		json_array_append_new(buckets, json_integer((json_int_t)info->read_latency[i]));
	json_object_set_new(object, "read_latency_p50_us", percentile(info->read_latency, 50));
	json_object_set_new(object, "read_latency_p99_us", percentile(info->read_latency, 99));
	json_object_set_new(object, "read_latency_buckets", buckets);
	json_object_set_new(object, "read_latency_sum_ns",
			    json_integer((json_int_t)info->read_latency_sum_ns));
}

static json_t *describe_kind(const struct farmem_backend_info *info)
{
	const char *target;
	const struct backend_kind *kind = backend_parse_spec(info->spec, &target);
	json_t *object = json_object();

	if (info->write_limit_bytes) {
		set_number(object, "write_limit_bytes", info->write_limit_bytes);
		set_number(object, "written_today_bytes", info->written_today_bytes);
	}
	if (kind && kind->describe)
		kind->describe(info, object);
	return object;
}

json_t *backend_describe(const struct farmem_backend_info *info)
{
	char *disk __free = backend_disk(info);
	json_t *object = json_object();

	set_text(object, "name", info->name);
	set_text(object, "spec", info->spec);
	json_object_set_new(object, "device",
			    info->kind == FARMEM_STORE_NODE ? json_null() : json_text(disk));
	set_text(object, "health", health_name(info));
	set_text_or_null(object, "health_reason", health_reason(info));
	json_object_set_new(object, "full", json_boolean(info->troubles & FARMEM_TROUBLE(FULL)));
	figures_describe(backend_figures, info, object);
	describe_latency(info, object);
	json_object_update_new(object, describe_kind(info));
	return object;
}

json_t *backend_describe_all(void)
{
	json_t *backends = json_array();

	for_each_backend(info)
		json_array_append_new(backends, backend_describe(&info));
	return backends;
}

static void print_plain_members(const char *title, json_t *object)
{
	const char *key, *separator = "";
	json_t *value;

	fputs(title, stdout);
	json_object_foreach(object, key, value) {
		int len = (int)(strlen(key) - (ends_with(key, "_bytes") ? strlen("_bytes") : 0));

		if (json_is_array(value))
			continue;
		printf("%s %.*s ", separator, len, key);
		print_value(key, value);
		separator = ",";
	}
	putchar('\n');
}

static void print_details(const struct farmem_backend_info *info)
{
	char *title __free = format_text("\n%s:", info->name);
	json_auto_t *details = describe_kind(info);
	json_t *value, *item;
	const char *key;
	size_t i;

	if (health_reason(info))
		printf("\n%s %s; %s.\n", info->name, health_reason(info), health_remedy(info));
	if (json_object_size(details))
		print_plain_members(title, details);
	json_object_foreach(details, key, value)
		json_array_foreach(value, i, item)
			print_plain_members(" ", item);
}

static void print_backends(const json_t *backends)
{
	static const struct column columns[] = {
		{ "NAME", "name" },
		{ "HEALTH", "health" },
		{ "SIZE", "size_bytes" },
		{ "USED", "used_bytes" },
		{ "LOST PAGES", "lost_pages" },
		{ "CGROUPS", "attachments" },
		{ "READ P50 (us)", "read_latency_p50_us" },
		{ "P99", "read_latency_p99_us" },
		{ "SPEC", "spec" },
		{ 0 },
	};

	table_print(columns, backends, "There is no backend.");
	for_each_backend(info)
		print_details(&info);
}

int backend_list_command(const struct args *args __unused)
{
	return report(backend_describe_all(), print_backends);
}
