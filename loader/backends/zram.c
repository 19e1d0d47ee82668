// SPDX-License-Identifier: GPL-2.0
/* A backend in compressed RAM. */
#include <errno.h>
#include <string.h>

#include "loader/backends/kind.h"
#include "loader/backends/tables.h"
#include "loader/backends/zram_device.h"
#include "loader/base/report.h"
#include "loader/base/text.h"
#include "loader/system/control.h"
#include "loader/system/host.h"

#define COMPRESSOR(id, name, usual_level, highest_level, ...) { name, highest_level },

static const struct compressor {
	const char *name;
	unsigned int highest_level;
} compressors[] = { FARMEM_COMPRESSORS(COMPRESSOR) };

static const struct compressor *find_compressor(const char *name)
{
	char *choices __free = NULL;

	for (size_t i = 0; i < ARRAY_SIZE(compressors); i++) {
		if (!strcmp(compressors[i].name, name))
			return &compressors[i];
		list_append(&choices, compressors[i].name);
	}
	record_failure(EXIT_USAGE, "zram has no compressor '%s'; choose from: %s", name, choices);
	return NULL;
}

/* @target is "", "ALGORITHM" or "ALGORITHM:LEVEL". */
static int parse_target(const char *target, struct farmem_zram_config *config)
{
	char *name __free = format_text("%s", target);
	char *level_text = strchr(name, ':');
	const struct compressor *compressor;
	uint64_t level = 0;

	*config = (struct farmem_zram_config){ 0 };
	if (!*target)
		return 0;
	if (level_text)
		*level_text++ = '\0';
	compressor = find_compressor(name);
	if (!compressor)
		return -1;
	if (level_text && !compressor->highest_level)
		return fail_usage("%s has no levels; write zram:%s", name, name);
	if (level_text &&
	    (!parse_number(level_text, &level) || !level || level > compressor->highest_level))
		return fail_usage("bad level '%s' for %s; give a whole number from 1 to %u",
				  level_text, name, compressor->highest_level);
	snprintf(config->algorithm, sizeof(config->algorithm), "%s", name);
	config->level = (int)level;
	return 0;
}

static int zram_check(const char *target, const struct args *args __unused)
{
	struct farmem_zram_config config;

	return parse_target(target, &config);
}

static int zram_create(const char *target, const struct args *args __unused,
		       struct farmem_backend_add *add)
{
	struct farmem_zram_config config;
	int err;

	if (parse_target(target, &config) || tables_check(TABLES_SWAP_ONLY, add->size_bytes))
		return -1;
	add->size_bytes = add->size_bytes ?: host_memory("MemTotal");
	if (control_is_version_1())
		return config.level ? control_fail_too_old("a level") :
				      zram_device_create(config.algorithm, add);
	err = backend_submit(add, FARMEM_STORE_ZRAM, &config, sizeof(config));
	if (err == -ENOENT)
		return fail("this kernel is built without the compressor %s; choose another",
			    *config.algorithm ? config.algorithm : "that zram has by default");
	return err ? -1 : 0;
}

static void zram_describe(const struct farmem_backend_info *info, json_t *object)
{
	if (info->kind != FARMEM_STORE_ZRAM) {
		zram_device_describe(info, object);
		return;
	}
	set_text(object, "algorithm", info->zram.algorithm);
	if (info->zram.level)
		set_number(object, "level", info->zram.level);
	set_number(object, "memory_bytes", info->pool_bytes + info->fixed_bytes);
	set_number(object, "compressed_bytes", info->compressed_bytes);
}

static int zram_retire(const struct farmem_backend_info *info)
{
	return info->kind == FARMEM_STORE_ZRAM ? 0 : zram_device_retire(info);
}

const struct backend_kind zram_backend = {
	.name = "zram",
	.syntax = "zram[:ALGORITHM[:LEVEL]]",
	.options = OPTION(SIZE),
	.check = zram_check,
	.create = zram_create,
	.describe = zram_describe,
	.retire = zram_retire,
	.sweep = zram_device_sweep,
};
