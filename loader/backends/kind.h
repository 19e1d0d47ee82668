/* SPDX-License-Identifier: GPL-2.0 */
/* What differs between kinds of backend. The rest, swapon included, is in backend.c. */
#ifndef FARMEMCTL_BACKEND_KIND_H
#define FARMEMCTL_BACKEND_KIND_H

#include <jansson.h>

#include "kernel/uapi/farmem.h"
#include "loader/cli/cli.h"

/* The operations that return int give 0, or what fail() returned. */
struct backend_kind {
	const char *name; /* SPEC is this alone, or this, a colon and a target */
	const char *syntax;
	unsigned int options; /* OPTION() bits; backend add refuses the others */

	/* Optional: the kind's part of backend_check_spec(), which comes before create(). */
	int (*check)(const char *target, const struct args *args);

	/*
	 * Under the lock, with the module loaded. @add has the name, the spec and
	 * the size, which is 0 unless given. Complete it, pass it to
	 * backend_submit(), and explain an errno that the kind knows better.
	 */
	int (*create)(const char *target, const struct args *args, struct farmem_backend_add *add);

	/* Optional: whether a repeated backend add asks for what @info has already. */
	bool (*matches)(const struct args *args, const struct farmem_backend_info *info);

	/*
	 * Optional: adds keys to the backend's JSON object. The text form of
	 * backend list shows them too, an array of objects as one line for each.
	 */
	void (*describe)(const struct farmem_backend_info *info, json_t *object);

	/* Optional: just before the module forgets the backend, so that sweep() can follow. */
	int (*retire)(const struct farmem_backend_info *info);

	/*
	 * Optional: frees what a removed or half-made backend left outside the
	 * module. Returns 1 if there was something.
	 */
	int (*sweep)(void);
};

extern const struct backend_kind zram_backend;
extern const struct backend_kind block_backend;
extern const struct backend_kind file_backend;
extern const struct backend_kind node_backend;

/* Returns 0 or a negative errno, after a general fail() that the caller may replace. */
int backend_submit(struct farmem_backend_add *add, enum farmem_store_kind kind, const void *config,
		   size_t config_size);

/* Fails with the names to choose from. */
int backend_find(const char *name, struct farmem_backend_info *info);

#endif
