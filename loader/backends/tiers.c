// SPDX-License-Identifier: GPL-2.0
#include "loader/backends/tiers.h"

#include <string.h>
#include <sys/param.h>
#include <sys/sysmacros.h>

#include "loader/backends/backend.h"
#include "loader/backends/health.h"
#include "loader/backends/stack.h"
#include "loader/backends/tables.h"
#include "loader/backends/zram_device.h"
#include "loader/base/report.h"
#include "loader/base/text.h"
#include "loader/system/control.h"

/*
 * The swap cache keeps a note of each far page's eviction, 64 to a node of 584 bytes in Linux 6.12.
 * The tables of later series are within a byte a page of that.
 */
#define NOTE_BYTES_PER_64_PAGES 584

int tiers_check_order(const char *list, bool (*is_node)(const char *name, const void *context),
		      const void *context)
{
	json_auto_t *names = backend_names(list);
	size_t i, nodes = 0;
	json_t *name;

	if (!json_array_size(names) || json_array_size(names) > FARMEM_MAX_BACKENDS)
		return fail_usage("bad --backend '%s'; name from 1 to %d backends", list,
				  FARMEM_MAX_BACKENDS);
	json_array_foreach(names, i, name) {
		for (size_t before = 0; before < i; before++)
			if (json_equal(name, json_array_get(names, before)))
				return fail_usage("bad --backend '%s'; name %s once", list,
						  json_string_value(name));
		/* A pair may come in either order, and the node is the first tier all the same. */
		if (is_node(json_string_value(name), context) &&
		    (nodes++ || (i && json_array_size(names) > 2)))
			return fail_usage("bad --backend '%s'; name at most one node, and first",
					  list);
	}
	return 0;
}

bool tiers_end_in(const char *backend)
{
	for_each_attachment(status) {
		const char *comma = strrchr(status.backend, ',');

		if (!strcmp(comma ? comma + 1 : status.backend, backend))
			return true;
	}
	return false;
}

int tiers_node(const struct farmem_status *status)
{
	for_each_backend(info) {
		const char *colon = strchr(info.spec, ':');
		uint64_t node;

		if (info.kind == FARMEM_STORE_NODE &&
		    backend_is_among(status->backend, info.name) && colon &&
		    parse_number(colon + 1, &node))
			return (int)node;
	}
	return -1;
}

/* @whole times @part / @all, without overflow. */
static uint64_t share_of(uint64_t whole, uint64_t part, uint64_t all)
{
	return all ? (uint64_t)((double)whole * (double)MIN(part, all) / (double)all) : 0;
}

static int is_driver(const struct layer *layer, void *driver)
{
	return layer_is(layer, driver);
}

static bool is_on(const struct farmem_backend_info *info, const char *driver)
{
	return (info->kind == FARMEM_STORE_BLOCK || info->kind == FARMEM_STORE_FILE) &&
	       layer_visit(makedev(info->device.major, info->device.minor), is_driver,
			   (void *)driver);
}

/* The RAM that holds the cgroup's pages, and its part of the holes between them. */
static uint64_t ram_for_pages(const struct farmem_backend_info *info,
			      const struct farmem_share *share)
{
	if (info->kind == FARMEM_STORE_ZRAM)
		return share_of(info->pool_bytes, share->compressed_bytes, info->compressed_bytes);
	if (farmem_store_is_pool(info->kind))
		return share_of(info->pool_bytes, share->slots * PAGE_BYTES, info->used_bytes);
	if (is_on(info, "zram"))
		return share_of(zram_device_memory(info->device.minor), share->slots * PAGE_BYTES,
				info->used_bytes);
	return is_on(info, "ram") ? share->slots * PAGE_BYTES : 0;
}

/* What the backend takes even when it is empty. Its attachments bear equal parts. */
static uint64_t ram_for_tables(const struct farmem_backend_info *info)
{
	enum tables tables = TABLES_CHECKSUMS;

	if (farmem_store_is_pool(info->kind))
		tables = TABLES_POOL;
	else if (info->kind == FARMEM_STORE_FILE)
		tables = TABLES_CHECKSUMS;
	else if (is_on(info, "zram"))
		tables = TABLES_ZRAM;
	else if (info->kind == FARMEM_STORE_ZRAM || is_on(info, "ram"))
		tables = TABLES_SWAP_ONLY;
	return (tables_bytes(tables, info->size_bytes) + info->fixed_bytes) /
	       MAX(info->attachments, 1);
}

static json_t *describe_tier(const struct farmem_status *status,
			     const struct farmem_backend_info *info, bool listed)
{
	const struct farmem_share *share = &status->shares[info->index];
	uint64_t far = status->node_bytes, ram = 0;
	json_t *tier = json_object();

	if (info->kind != FARMEM_STORE_NODE) {
		far = share->far_pages * PAGE_BYTES;
		ram = ram_for_pages(info, share) + share->far_pages * NOTE_BYTES_PER_64_PAGES / 64 +
		      (listed ? ram_for_tables(info) : 0);
	}
	set_text(tier, "backend", info->name);
	set_text(tier, "health", health_name(info));
	json_object_set_new(tier, "leaving", json_boolean(!listed));
	set_number(tier, "far_bytes", far);
	set_number(tier, "ram_bytes", ram);
	json_object_set_new(tier, "saved_bytes", json_integer((json_int_t)far - (json_int_t)ram));
	return tier;
}

static json_t *list_tiers(const struct farmem_status *status)
{
	json_auto_t *names = backend_names(status->backend);
	json_auto_t *by_name = json_object();
	json_auto_t *leaving = json_array();
	json_t *tiers = json_array(), *name;
	size_t i;

	for_each_backend(info) {
		if (backend_is_among(status->backend, info.name))
			json_object_set_new(by_name, info.name, describe_tier(status, &info, true));
		else if (status->shares[info.index].far_pages)
			json_array_append_new(leaving, describe_tier(status, &info, false));
	}
	json_array_foreach(names, i, name)
		json_array_append(tiers, json_object_get(by_name, json_string_value(name)));
	json_array_extend(tiers, leaving);
	return tiers;
}

void tiers_describe(const struct farmem_status *status, json_t *object)
{
	json_int_t saved = (json_int_t)(status->dropped_zero_bytes + status->evicted_cache_bytes) -
			   (json_int_t)(status->metadata_bytes + status->overhead_bytes);
	json_t *tiers, *tier;
	size_t i;

	if (control_is_version_1())
		return;
	tiers = list_tiers(status);
	json_array_foreach(tiers, i, tier)
		saved += json_integer_value(json_object_get(tier, "saved_bytes"));
	json_object_set_new(object, "saved_bytes", json_integer(saved));
	json_object_set_new(object, "tiers", tiers);
}
