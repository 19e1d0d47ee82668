/* SPDX-License-Identifier: GPL-2.0 */
/* One table of the module's figures feeds JSON, and from that the text and the metrics. */
#ifndef FARMEMCTL_FIGURES_H
#define FARMEMCTL_FIGURES_H

#include <jansson.h>
#include <stdbool.h>
#include <stddef.h>

struct figure {
	const char *key;
	const char *meaning;
	size_t offset, size;
	bool is_counter;
	bool is_ns; /* the field is in nanoseconds, and the figure in seconds */
	bool may_be_unknown; /* null means that, rather than no limit */
};

/* Of struct farmem_status and struct farmem_backend_info. Each ends with an empty row. */
extern const struct figure attachment_figures[];
extern const struct figure backend_figures[];

/* Adds the figures in @source to @object. FARMEM_UNLIMITED becomes null. */
void figures_describe(const struct figure *figures, const void *source, json_t *object);

/* A line for each, with its meaning. */
void figures_print(const struct figure *figures, const json_t *object);

#endif
