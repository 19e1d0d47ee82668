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

/* Loads every *.so in @directory, or none: then @error names the file, cause and remedy. */
bool plugins_load(struct plugins *plugins, const char *directory, char error[PLUGINS_ERROR_LEN]);
void plugins_unload(struct plugins *plugins);
const struct farmem_plugin *plugins_find(const struct plugins *plugins, const char *name);

#endif
