/* SPDX-License-Identifier: GPL-2.0 */
/*
 * What must hold of the parsers of farmemctl and farmem-nri for any input. The unit test
 * feeds them seeded mutations of the samples; `make fuzz` lets libFuzzer do it.
 */
#ifndef FARMEM_PROPERTIES_H
#define FARMEM_PROPERTIES_H

#include <stdbool.h>
#include <stddef.h>

#define TYPED_POLICY "build/tests/loader/policies/typed.bpf.o"
#define MAX_INPUT_BYTES 16384

struct input {
	size_t size;
	char bytes[MAX_INPUT_BYTES + 1]; /* a NUL follows the last */
};

struct property {
	const char *name;
	/* Aborts if the property is broken. Returns whether the input was accepted. */
	bool (*check)(const struct input *input);
	/* Returns false after the last. */
	bool (*sample)(unsigned int number, struct input *input);
	unsigned int cost; /* of a check; the unit test makes so many times fewer */
};

extern const struct property properties[]; /* ends with an empty row */

/* For samples. Returns true. */
bool put_input(struct input *input, const void *bytes, size_t size);

/* plugin_properties.c */
bool check_frames(const struct input *input);
bool sample_frames(unsigned int number, struct input *input);
bool check_annotation(const struct input *input);
bool sample_annotation(unsigned int number, struct input *input);

/* patterns.c */
bool check_patterns(const struct input *input);
bool sample_patterns(unsigned int number, struct input *input);

#endif
