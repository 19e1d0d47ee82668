// SPDX-License-Identifier: GPL-2.0
/* libFuzzer's way into the properties: fuzz PROPERTY CORPUS [LIBFUZZER'S OPTIONS]... */
#include <assert.h>
#include <stdio.h>
#include <string.h>

#include "loader/base/util.h"
#include "properties.h"

static const struct property *property = properties;
static struct input input;

static void write_samples(const char *corpus)
{
	for (unsigned int i = 0; property->sample(i, &input); i++) {
		char *path __free = format_text("%s/sample-%u", corpus, i);
		FILE *file = fopen(path, "we");

		assert(file);
		fwrite(input.bytes, 1, input.size, file);
		fclose(file);
	}
}

int LLVMFuzzerInitialize(int *argc, char ***argv)
{
	assert(*argc >= 3);
	while (property->name && strcmp(property->name, (*argv)[1]) != 0)
		property++;
	assert(property->name);
	write_samples((*argv)[2]);

	(*argv)[1] = (*argv)[0];
	++*argv;
	--*argc;
	return 0;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	if (size > MAX_INPUT_BYTES)
		return -1;
	memcpy(input.bytes, data, size);
	input.bytes[size] = '\0';
	input.size = size;
	property->check(&input);
	return 0;
}
