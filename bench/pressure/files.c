// SPDX-License-Identifier: GPL-2.0
/*
 * files SOCKET FILE
 *
 * A store of small objects whose memory is nearly all page cache. FILE holds them as kv.c says.
 * It keeps only an index, reads an object for each of memcached's "get", and verifies its checksum.
 */
#include <err.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

enum {
	MAX_OBJECTS = 1 << 20,
	MAX_OBJECT_BYTES = 4096,
	MAX_REPLY = MAX_OBJECT_BYTES + 96,
	REQUEST_BYTES = sizeof("get k00000000\r\n") - 1,
	BATCH = 16,
};

static struct object {
	uint32_t offset, size, checksum;
} objects[MAX_OBJECTS];
static size_t nr_objects;

/* FNV-1a */
static uint32_t checksum(const char *bytes, size_t size)
{
	uint32_t sum = 2166136261U;

	while (size--)
		sum = (sum ^ (unsigned char)*bytes++) * 16777619;
	return sum;
}

static FILE *index_file(const char *path)
{
	static char buffer[1 << 16];
	FILE *file = fopen(path, "r");
	char bytes[MAX_OBJECT_BYTES];
	uint32_t offset = 0;
	uint16_t size;

	if (!file || setvbuf(file, buffer, _IOFBF, sizeof(buffer)))
		err(1, "%s", path);
	for (; fread(&size, sizeof(size), 1, file); offset += size) {
		if (nr_objects == MAX_OBJECTS || size > sizeof(bytes) ||
		    fread(bytes, 1, size, file) != size)
			errx(1, "%s: cannot index object %zu", path, nr_objects);
		offset += sizeof(size);
		objects[nr_objects++] = (struct object){ offset, size, checksum(bytes, size) };
	}
	return file;
}

static char *answer(char *at, int file, const char *request)
{
	size_t key = strtoul(request + strlen("get k"), NULL, 10);
	const struct object *object;

	if (key >= nr_objects)
		errx(1, "no object %zu", key);
	object = &objects[key];
	at += sprintf(at, "VALUE k%08zu 0 %u\r\n", key, object->size);
	if (pread(file, at, object->size, object->offset) != object->size ||
	    checksum(at, object->size) != object->checksum)
		errx(1, "wrong data in object %zu", key);
	return stpcpy(at + object->size, "\r\nEND\r\n");
}

static int await_client(const char *path)
{
	struct sockaddr_un address = { .sun_family = AF_UNIX };
	int listener = socket(AF_UNIX, SOCK_STREAM, 0), client;

	snprintf(address.sun_path, sizeof(address.sun_path), "%s", path);
	if (listener < 0 || bind(listener, (struct sockaddr *)&address, sizeof(address)) ||
	    listen(listener, 1))
		err(1, "%s", path);
	printf("ready %zu\n", nr_objects);
	fflush(stdout);
	client = accept(listener, NULL, NULL);
	if (client < 0)
		err(1, "%s", path);
	return client;
}

int main(int argc, char **argv)
{
	static char in[BATCH * REQUEST_BYTES + 1], out[BATCH * MAX_REPLY];
	ssize_t size;
	FILE *file;
	int client;

	if (argc != 3)
		errx(2, "usage: SOCKET FILE");
	file = index_file(argv[2]);
	client = await_client(argv[1]);
	while ((size = read(client, in, sizeof(in) - 1)) > 0) {
		char *at = out;

		if (size % REQUEST_BYTES)
			errx(1, "a request is cut short");
		for (const char *request = in; request < in + size; request += REQUEST_BYTES)
			at = answer(at, fileno(file), request);
		if (write(client, out, at - out) != at - out)
			err(1, "write");
	}
	fclose(file);
	return 0;
}
