// SPDX-License-Identifier: GPL-2.0
#include "loader/base/figures.h"

#include <string.h>

#include "common/size.h"
#include "kernel/uapi/farmem.h"
#include "loader/base/text.h"
#include "loader/base/util.h"

#define FIGURE(key, type, field, meaning, counts) \
	{ key, meaning, offsetof(type, field), sizeof(((type *)0)->field), .is_counter = (counts) }

#define GAUGE(name, meaning) FIGURE(#name, struct farmem_status, name, meaning, false)
#define COUNTER(name, meaning) FIGURE(#name, struct farmem_status, counters.name, meaning, true),
#define SECONDS(key, field, meaning)             \
	{ key,                                   \
	  meaning,                               \
	  offsetof(struct farmem_status, field), \
	  sizeof(__u64),                         \
	  .is_counter = true,                    \
	  .is_ns = true }
#define V2_COUNTER(name, meaning) \
	FIGURE(#name, struct farmem_status, v2_counters.name, meaning, true),

const struct figure attachment_figures[] = {
	GAUGE(local_limit_bytes, "the limit set with --local"),
	GAUGE(chosen_budget_bytes, "the budget that the controller or the policy has chosen"),
	GAUGE(budget_bytes, "the least of those two, memory.high and memory.max"),
	GAUGE(local_bytes, "local memory, page cache included"),
	GAUGE(far_bytes, "memory that is only on a backend"),
	GAUGE(node_bytes, "the part of that on a node, still mapped"),
	GAUGE(swapped_bytes, "the part on swap-like backends and other swap"),
	GAUGE(shadow_bytes, "local memory that has a far copy too"),
	GAUGE(huge_bytes, "memory in transparent huge pages"),
	GAUGE(measured_huge_bytes, "huge pages, whole or since split, whose use was measured"),
	GAUGE(unevenness_percent, "the share of their parts left idle while others were used"),
	GAUGE(metadata_bytes, "the module's own memory for the cgroup"),
	GAUGE(overhead_bytes, "the hotness map, and a share of the module and its spare frames"),
	GAUGE(dropped_zero_bytes, "all-zero parts of huge pages, freed as those were split"),
	GAUGE(evicted_cache_bytes, "what the controller has shrunk the page cache by"),
	GAUGE(processes, "address spaces covered"),
	GAUGE(evictors, "evictor threads at work"),
	GAUGE(scan_interval_ms, "time between scans"),
	FIGURE("stall_us", struct farmem_status, stall_us, "time stalled on memory, as PSI's some",
	       true),
	SECONDS("worker_cpu_seconds", worker_cpu_ns,
		"CPU time that the module's workers have spent for the cgroup"),
	SECONDS("policy_cpu_seconds", policy_cpu_ns, "CPU time in the running policy's hooks"),
	SECONDS("controller_cpu_seconds", controller_cpu_ns, "the same for the controller"),
	FARMEM_COUNTERS(COUNTER) FARMEM_V2_COUNTERS(V2_COUNTER){ 0 },
};

#define BACKEND_GAUGE(name, meaning) FIGURE(#name, struct farmem_backend_info, name, meaning, false)
#define BACKEND_COUNTER(name, meaning) \
	FIGURE(#name, struct farmem_backend_info, counters.name, meaning, true),

const struct figure backend_figures[] = {
	BACKEND_GAUGE(size_bytes, "capacity"),
	BACKEND_GAUGE(used_bytes, "far pages and shadow copies"),
	BACKEND_GAUGE(lost_pages, "pages that it could not give back"),
	BACKEND_GAUGE(unreachable_pages, "pages on a device or server that does not answer"),
	BACKEND_GAUGE(attachments, "cgroups attached to it"),
	FARMEM_BACKEND_COUNTERS(BACKEND_COUNTER){ 0 },
};

void figures_describe(const struct figure *figures, const void *source, json_t *object)
{
	for (const struct figure *figure = figures; figure->key; figure++) {
		uint64_t value = 0;

		/* x86-64 is little-endian, so this widens a narrow field. */
		memcpy(&value, (const char *)source + figure->offset, figure->size);
		if (value == FARMEM_UNLIMITED)
			json_object_set_new(object, figure->key, json_null());
		else if (figure->is_ns)
			json_object_set_new(object, figure->key, json_real((double)value / 1e9));
		else
			set_number(object, figure->key, value);
	}
}

void figures_print(const struct figure *figures, const json_t *object)
{
	for (const struct figure *figure = figures; figure->key; figure++) {
		unsigned long long value = get_number(object, figure->key);

		printf("  %-23s ", figure->key);
		if (json_is_null(json_object_get(object, figure->key)))
			printf("%11s", "max");
		else if (figure->is_ns)
			printf("%11.3f", json_real_value(json_object_get(object, figure->key)));
		else if (ends_with(figure->key, "_bytes"))
			printf("%11s", size_text(value));
		else
			printf("%11llu", value);
		printf("  %s\n", figure->meaning);
	}
}
