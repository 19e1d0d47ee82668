/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/* The operations that an operator has installed. A client can only name one. */
#ifndef FARMEM_PLUGINS_H
#define FARMEM_PLUGINS_H

#include <stdbool.h>

#include "lib/include/libfarmem/plugin.h"

#define MAX_PLUGINS 64
#define PLUGINS_ERROR_LEN 512

struct plugins {
	unsigned int count;
	const struct farmem_plugin *plugins[MAX_PLUGINS];
	void *handles[MAX_PLUGINS];
};

/* Whether it has a @hook that the first release lacked, and an old plug-in has no room for. */
#define plugin_has(plugin, hook) ((plugin)->size >= HOOKS_PLUGIN_SIZE && (plugin)->hook)
#define HOOKS_PLUGIN_SIZE (offsetof(struct farmem_plugin, destroy) + sizeof(void *))

/* engine_map.c. It is found without being loaded. */
extern const struct farmem_plugin map_plugin;

/* Loads every *.so in @directory, or none: then @error names the file, cause and remedy. */
bool plugins_load(struct plugins *plugins, const char *directory, char error[PLUGINS_ERROR_LEN]);
void plugins_unload(struct plugins *plugins);
const struct farmem_plugin *plugins_find(const struct plugins *plugins, const char *name);
int plugins_run(const struct plugins *plugins, const struct farmem_plugin *plugin,
		const struct farmem_call *call);

#endif
