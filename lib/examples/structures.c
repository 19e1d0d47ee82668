// SPDX-License-Identifier: MIT
/*
 * Two structures at the store: the ordered map, and counter_plugin.c's tree. With
 * a file store, give the plug-ins' directory.
 */
#include <err.h>
#include <libfarmem/structures.h>
#include <stdio.h>
#include <string.h>

static void check(int failed)
{
	if (failed)
		errx(1, "%s", farmem_error());
}

static int print(void *context, const void *key, size_t key_size, const void *value, size_t size)
{
	fprintf(context, "%.*s: %.*s\n", (int)key_size, (const char *)key, (int)size,
		(const char *)value);
	return 0;
}

static void use_map(struct farmem_thread *thread)
{
	static const char *const capitals[][2] = {
		{ "Peru", "Lima" },   { "Nepal", "Kathmandu" }, { "Norway", "Oslo" },
		{ "Mali", "Bamako" }, { "Oman", "Muscat" },
	};
	struct farmem_range range = { .from = "N", .from_size = 1, .to = "O", .to_size = 1 };
	struct farmem_map *map = farmem_map_new(thread);

	check(!map);
	for (size_t i = 0; i < sizeof(capitals) / sizeof(*capitals); i++)
		check(farmem_map_put(thread, map, capitals[i][0], strlen(capitals[i][0]),
				     capitals[i][1], strlen(capitals[i][1])));
	check(farmem_map_range(thread, map, &range, print, stdout));
	farmem_map_free(thread, map);
}

static void use_plugin(struct farmem_thread *thread)
{
	struct farmem_structure *counter = farmem_structure_new(thread, "counter", NULL, 0);
	uint64_t square = 0, count = 0;

	if (!counter) {
		warnx("%s", farmem_error());
		return;
	}
	for (uint64_t i = 0; i < 1000; i++) {
		size_t size = sizeof(count);

		square = i * i % 1000;
		check(farmem_structure_call(thread, counter, 0, &square, sizeof(square), &count,
					    &size));
	}
	printf("%lu squares end in %03lu\n", (unsigned long)count, (unsigned long)square);
	farmem_structure_free(thread, counter);
}

int main(int argc, char **argv)
{
	struct farmem_options options = {
		.size = sizeof(options),
		.local_bytes = 2 << 20,
		.plugins = argc > 1 ? argv[1] : NULL,
	};
	struct farmem_heap *heap = farmem_open(&options);
	struct farmem_thread *thread = heap ? farmem_attach(heap) : NULL;

	check(!thread);
	use_map(thread);
	use_plugin(thread);
	farmem_detach(thread);
	farmem_close(heap);
	return 0;
}
