/* SPDX-License-Identifier: GPL-2.0 */
/* A policy's typed parameters, as its BTF describes them. */
#ifndef FARMEMCTL_PARAMS_H
#define FARMEMCTL_PARAMS_H

#include <bpf/btf.h>
#include <jansson.h>

#include "loader/cli/cli.h"

#define PARAMS_SECTION ".data.params"
#define MAX_PARAMS 64

enum param_type {
	PARAM_BOOL,
	PARAM_INTEGER,
	PARAM_ENUM,
	PARAM_DECIMAL, /* its value is in millionths, and its range is not */
};

struct param {
	const char *key;
	const char *description;
	enum param_type type;
	const struct btf_type *btf_type;
	bool is_signed;
	__u32 offset, size;
	long long min, max;
};

/* Borrows the BTF and the values. A zeroed one is that of a policy without parameters. */
struct params {
	const struct btf *btf;
	void *values;
	size_t size;
	struct param items[MAX_PARAMS];
	unsigned int nr;
};

/* The BTF may come from any file: nothing is taken on trust. */
int params_read(struct params *params, const struct btf *btf, void *values, size_t size);

/* The parameter that KEY=VALUE names, or NULL. */
const struct param *params_find(const struct params *params, const char *setting);

/* Changes every value or none. @policy is for messages. */
int params_apply(struct params *params, const struct settings *settings, const char *policy);

/* An object of keys and values. */
json_t *params_values(const struct params *params);

/* An array of objects: name, type, default, min and max or choices, description. */
json_t *params_describe(const struct params *params);

#endif
