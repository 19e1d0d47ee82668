// SPDX-License-Identifier: MIT
/*
 * A client for tests to do harm to. It takes commands on standard input, and
 * answers each with how many objects had which outcome. A wrong byte aborts it.
 *
 *	write N		makes N more objects of 4 KiB, or stops at the first error
 *	check		reads all objects
 *	put N, get N	likewise for the first N keys of a hash table
 *	insert N, lookup N, delete N	likewise for an ordered map
 *	free [N]	frees the last N objects, or all
 *	moves		counts the objects that have been compacted so far
 *	reconnects	likewise, the connections that were made again
 *	exit		exits with the heap open
 */
#include <libfarmem/structures.h>
#include <openssl/crypto.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "support.h"

#define MAX_OBJECTS 100000
#define MAX_ERRNO 256

static struct farmem_ptr ptrs[MAX_OBJECTS];
static struct farmem_map *map;
static size_t nr_objects, outcomes[MAX_ERRNO];

static void write_more(struct farmem_thread *thread, size_t count)
{
	for (int error = 0; !error && count-- && nr_objects < MAX_OBJECTS; nr_objects += !error) {
		expect(!farmem_new(thread, &ptrs[nr_objects], 4 * KIB, 0));
		error = write_object(thread, &ptrs[nr_objects], nr_objects + 1);
		outcomes[error]++;
	}
}

static void use_keys(struct farmem_thread *thread, struct farmem_hash *hash, bool put, size_t count)
{
	for (uint64_t key = 1; key <= count; key++) {
		unsigned char value[1000];
		int result;

		fill(value, sizeof(value), put ? key : 0);
		result = put ? farmem_hash_put(thread, hash, &key, value) :
			       farmem_hash_get(thread, hash, &key, value);
		expect(result || is_filled(value, sizeof(value), key));
		outcomes[-result]++;
	}
}

static void use_map(struct farmem_thread *thread, char command, size_t count)
{
	map = map ?: farmem_map_new(thread);
	expect(map);
	for (uint64_t key = 1; key <= count; key++) {
		unsigned char value[16000];
		size_t size = sizeof(value);
		int result;

		fill(value, size, command == 'l' ? 0 : key);
		if (command == 'i')
			result = farmem_map_put(thread, map, &key, sizeof(key), value, size);
		else if (command == 'l')
			result = farmem_map_get(thread, map, &key, sizeof(key), value, &size);
		else
			result = farmem_map_delete(thread, map, &key, sizeof(key));
		expect(result || is_filled(value, sizeof(value), key));
		outcomes[-result]++;
	}
}

static void answer(void)
{
	printf("{\"OK\": %zu", outcomes[0]);
	for (int error = 1; error < MAX_ERRNO; error++)
		if (outcomes[error])
			printf(", \"%s\": %zu", strerrorname_np(error), outcomes[error]);
	printf("} %s\n", farmem_error());
	fflush(stdout);
	memset(outcomes, 0, sizeof(outcomes));
}

/* As a program that has its own use for OpenSSL does. */
static struct farmem_heap *open_after_openssl(void)
{
	expect(OPENSSL_init_crypto(OPENSSL_INIT_LOAD_CRYPTO_STRINGS, NULL));
	return open_heap(2 * MIB);
}

int main(void)
{
	struct farmem_heap *heap = open_after_openssl();
	struct farmem_thread *thread = attach(heap);
	struct farmem_hash *hash = farmem_hash_new(thread, sizeof(uint64_t), 1000, 1);
	char line[64];

	expect(hash);
	for (answer(); fgets(line, sizeof(line), stdin); answer()) {
		size_t count = strtoul(line + strcspn(line, " "), NULL, 10);

		if (*line == 'w')
			write_more(thread, count);
		if (*line == 'p' || *line == 'g')
			use_keys(thread, hash, *line == 'p', count);
		if (*line == 'i' || *line == 'l' || *line == 'd')
			use_map(thread, *line, count);
		for (size_t i = nr_objects; *line == 'c' && i; i--)
			outcomes[check_object(thread, &ptrs[i - 1], i)]++;
		for (size_t i = count ?: nr_objects; *line == 'f' && i && nr_objects; i--)
			farmem_free(thread, &ptrs[--nr_objects]);
		if (*line == 'm')
			outcomes[0] = stats_of(heap).moves;
		if (*line == 'r')
			outcomes[0] = stats_of(heap).reconnects;
		if (*line == 'e')
			exit(EXIT_SUCCESS);
	}
	farmem_map_free(thread, map);
	farmem_hash_free(thread, hash);
	farmem_detach(thread);
	farmem_close(heap);
	return 0;
}
