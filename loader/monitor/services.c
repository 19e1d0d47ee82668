// SPDX-License-Identifier: GPL-2.0
/*
 * A cgroup's files count all the cgroups below it too, so a service has its cgroup's sizes less its
 * children's. What a removed child has left behind thereby counts for the parent.
 */
#include "loader/monitor/services.h"

#include <dirent.h>
#include <string.h>

#include "loader/backends/tiers.h"
#include "loader/base/table.h"
#include "loader/base/text.h"
#include "loader/base/util.h"
#include "loader/system/cgroup.h"
#include "loader/system/control.h"
#include "loader/system/memcg.h"
#include "loader/system/pod.h"
#include "loader/system/pressure.h"

/* Exists only until the saving has been shared out. */
#define CACHE_LEFT_KEY "cache_left_pages"

struct tally {
	const struct farmem_status *status;
	size_t root_len; /* of the mount point */
	int node; /* or -1 */
	json_t *rows;
};

/* Of a cgroup and all below it. Sizes are in bytes. */
struct charges {
	uint64_t current, node, swapped;
	uint64_t major_faults;
};

/* Returns false if the cgroup has gone, or has no memory controller of its own. */
static bool read_charges(const struct tally *tally, const char *cgroup, struct charges *charges)
{
	char stat[4096];

	if (!read_whole(cgroup, "memory.stat", stat, sizeof(stat)))
		return false;
	charges->major_faults = figure_in(stat, "pgmajfault");
	charges->swapped =
		less(memcg_figure(cgroup, "memory.swap.current", 0), figure_in(stat, "swapcached"));
	charges->node = tally->node < 0 ? 0 : memcg_node_bytes(cgroup, tally->node);
	charges->current = memcg_figure(cgroup, "memory.current", UINT64_MAX);
	return charges->current != UINT64_MAX;
}

static void describe_sizes(json_t *row, const struct charges *own)
{
	set_number(row, "local_bytes", less(own->current, own->node));
	set_number(row, "far_bytes", own->node + own->swapped);
	set_number(row, "node_bytes", own->node);
	set_number(row, "swapped_bytes", own->swapped);
}

static void describe_protection(json_t *row, const char *key, const char *cgroup, const char *file)
{
	uint64_t bytes = memcg_figure(cgroup, file, 0);

	json_object_set_new(row, key,
			    bytes == UINT64_MAX ? json_null() : json_integer((json_int_t)bytes));
}

/* Returns false unless a controller has the service. */
static bool find_controlled(const struct tally *tally, uint64_t id,
			    struct farmem_service_info *info)
{
	if (!*tally->status->controller.name)
		return false;
	*info = (struct farmem_service_info){ .attachment_id = tally->status->cgroup_id,
					      .service.cgroup_id = id - 1 };
	return control_next_service(info) && info->service.cgroup_id == id;
}

static void describe_control(json_t *row, const struct farmem_service_info *info)
{
	const struct farmem_memory *cache = &info->memory[FARMEM_KIND_CACHE];
	uint64_t misses = 0, cache_pages = 0;

	for (int kind = 0; kind < FARMEM_NR_KINDS; kind++)
		misses += info->memory[kind].misses;
	for (int i = 0; i < FARMEM_AGE_BUCKETS; i++)
		cache_pages += cache->pages[i];
	set_number(row, "budget_bytes", info->budget_bytes);
	set_number(row, "misses", misses);
	set_number(row, CACHE_LEFT_KEY, less(cache_pages, cache->local));
}

/* The module's figure is finer than the file's, which has only hundredths of a percent. */
static json_t *describe_pressure(const char *cgroup, const struct farmem_service_info *info)
{
	double percent;

	if (info)
		return pressure_percent(info->pressure_ppm);
	return memcg_pressure(cgroup, &percent) ? json_real(percent) : json_null();
}

/* Linux lets no process into a cgroup whose children have a memory controller. */
static void describe_activity(const struct tally *tally, json_t *row, const char *cgroup,
			      uint64_t id, bool is_leaf)
{
	struct farmem_service_info info;
	bool controlled = find_controlled(tally, id, &info);

	json_object_set_new(row, "pressure_percent",
			    is_leaf ? describe_pressure(cgroup, controlled ? &info : NULL) :
				      json_null());
	json_object_set_new(row, "budget_bytes", json_null());
	json_object_set_new(row, "misses", json_null());
	if (controlled)
		describe_control(row, &info);
}

static int is_child(const struct dirent *entry)
{
	return entry->d_type == DT_DIR && !has_word(". ..", entry->d_name);
}

static void add_rows(struct tally *tally, const char *cgroup, uint64_t id, struct charges own);

/* Takes the children's charges off @own. Returns whether there is any child. */
/* NOLINTNEXTLINE(misc-no-recursion): no deeper than a path is long */
static bool add_children(struct tally *tally, const char *cgroup, struct charges *own)
{
	struct dirent **entries = NULL;
	int count = scandir(cgroup, &entries, is_child, alphasort);
	bool any = false;

	if (count < 0)
		exit_if_exhausted(cgroup);
	for (int i = 0; i < count; i++) {
		struct dirent *entry __free = entries[i];
		char *child __free = format_text("%s/%s", cgroup, entry->d_name);
		struct charges below;

		if (!read_charges(tally, child, &below))
			continue;
		any = true;
		own->current = less(own->current, below.current);
		own->node = less(own->node, below.node);
		own->swapped = less(own->swapped, below.swapped);
		if (!control_is_attached(entry->d_ino))
			add_rows(tally, child, entry->d_ino, below);
	}
	free((void *)entries);
	return any;
}

/* NOLINTNEXTLINE(misc-no-recursion): as above */
static void add_rows(struct tally *tally, const char *cgroup, uint64_t id, struct charges own)
{
	json_auto_t *row = json_object();
	bool is_leaf;

	json_array_append(tally->rows, row);
	set_text(row, "service", cgroup + tally->root_len);
	pod_describe_service(cgroup + tally->root_len, row);
	is_leaf = !add_children(tally, cgroup, &own);
	describe_sizes(row, &own);
	describe_protection(row, "min_bytes", cgroup, "memory.min");
	describe_protection(row, "low_bytes", cgroup, "memory.low");
	set_number(row, "major_faults", is_leaf ? own.major_faults : 0);
	describe_activity(tally, row, cgroup, id, is_leaf);
}

static void add_saving(json_t *row, json_int_t bytes)
{
	json_int_t before = json_integer_value(json_object_get(row, "saved_bytes"));

	json_object_set_new(row, "saved_bytes", json_integer(before + bytes));
}

/* In proportion to each row's @key. The attached cgroup's row gets whatever that leaves. */
static void share_out(json_t *rows, json_int_t bytes, const char *key)
{
	json_int_t left = bytes;
	double total = 0;
	json_t *row;
	size_t i;

	json_array_foreach(rows, i, row)
		total += (double)get_number(row, key);
	json_array_foreach(rows, i, row) {
		double share = total ? (double)get_number(row, key) / total : 0;
		json_int_t part = (json_int_t)((double)bytes * share);

		add_saving(row, part);
		left -= part;
	}
	add_saving(json_array_get(rows, 0), left);
}

/* The module counts the saving only for a whole attachment, so each term goes by its cause. */
static void share_saving(const struct farmem_status *status, json_int_t saved, json_t *rows)
{
	json_int_t on_node = (json_int_t)status->node_bytes;
	json_int_t cache = (json_int_t)status->evicted_cache_bytes;
	json_int_t own_costs = (json_int_t)(status->metadata_bytes + status->overhead_bytes);

	share_out(rows, on_node, "node_bytes");
	share_out(rows, cache, CACHE_LEFT_KEY);
	share_out(rows, saved - on_node - cache + own_costs, "swapped_bytes");
	add_saving(json_array_get(rows, 0), -own_costs);
}

void services_describe(const struct farmem_status *status, json_t *object)
{
	const json_t *saved = json_object_get(object, "saved_bytes");
	const char *root = cgroup_root();
	char *cgroup __free = format_text("%s%s", root ?: "", status->path);
	struct tally tally = { status, strlen(root ?: ""), tiers_node(status), json_array() };
	struct charges all;
	json_t *row;
	size_t i;

	json_object_set_new(object, "services", tally.rows);
	if (!root || !read_charges(&tally, cgroup, &all))
		return;
	add_rows(&tally, cgroup, status->cgroup_id, all);
	if (saved)
		share_saving(status, json_integer_value(saved), tally.rows);
	json_array_foreach(tally.rows, i, row)
		json_object_del(row, CACHE_LEFT_KEY);
}

/* A table shows null as "-", which would read as no protection. */
static void spell_max(json_t *row, const char *key)
{
	if (json_is_null(json_object_get(row, key)))
		set_text(row, key, "max");
}

void services_print(const json_t *object)
{
	static const struct column columns[] = {
		{ "CONTAINER", "container" },
		{ "SERVICE", "name" },
		{ "SAVED", "saved_bytes" },
		{ "PRESSURE", "pressure_percent" },
		{ "BUDGET", "budget_bytes" },
		{ "LOCAL", "local_bytes" },
		{ "FAR", "far_bytes" },
		{ "MAJOR FAULTS", "major_faults" },
		{ "MIN", "min_bytes" },
		{ "LOW", "low_bytes" },
		{ 0 },
	};
	json_auto_t *rows = json_deep_copy(json_object_get(object, "services"));
	size_t i, prefix = strlen(get_text(object, "cgroup")) + strlen("/");
	json_t *row;

	if (json_array_size(rows) < 2)
		return;
	json_array_foreach(rows, i, row) {
		set_text(row, "name", i ? get_text(row, "service") + prefix : ".");
		spell_max(row, "min_bytes");
		spell_max(row, "low_bytes");
	}
	table_print(columns + !pod_is_named(rows, "container"), rows, "");
	putchar('\n');
}
