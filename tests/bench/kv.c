// SPDX-License-Identifier: GPL-2.0
/*
 * kv redis|memcached SOCKET KEYS REQUESTS
 *
 * Stores KEYS values. Then, for each line "uniform" or "zipf", it gets REQUESTS of them, a few at
 * a time, and checks every reply whole. A latency is that of one such pipeline.
 */
#include <err.h>
#include <math.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#include "meter.h"

#define ZIPF_EXPONENT 0.99

enum {
	VALUE_BYTES = 4000,
	PIPELINE = 16,
	MAX_MESSAGE = VALUE_BYTES + 96,
	/* A prime, which scatters the popular keys. */
	SCATTER = 1000003,
};

static bool memcached;
static int server;
static size_t nr_keys;
static char (*values)[VALUE_BYTES];
static uint32_t *popularity; /* cumulative */
static char out[PIPELINE * MAX_MESSAGE], in[PIPELINE * MAX_MESSAGE];

/* Half of a value is noise and half repeats, so that it compresses by about two. */
static void make_values(void)
{
	values = calloc(nr_keys, sizeof(*values));
	if (!values)
		err(1, "values");
	for (size_t key = 0; key < nr_keys; key++) {
		for (size_t at = 0; at < VALUE_BYTES; at += sizeof(uint64_t)) {
			uint64_t word =
				at < VALUE_BYTES / 2 ? mix(key * VALUE_BYTES + at + 1) : ~key;

			memcpy(values[key] + at, &word, sizeof(word));
		}
	}
}

static void make_popularity(void)
{
	double total = 0, sum = 0;

	popularity = calloc(nr_keys, sizeof(*popularity));
	if (!popularity)
		err(1, "popularity");
	for (size_t rank = 1; rank <= nr_keys; rank++)
		total += pow(rank, -ZIPF_EXPONENT);
	for (size_t rank = 1; rank <= nr_keys; rank++) {
		sum += pow(rank, -ZIPF_EXPONENT);
		popularity[rank - 1] = fmin(sum / total, 1) * UINT32_MAX;
	}
}

static size_t draw_key(bool zipf)
{
	static uint64_t draws;
	uint64_t draw = mix(++draws);
	size_t low = 0, high = nr_keys - 1;

	if (!zipf)
		return draw % nr_keys;
	while (low < high) {
		size_t middle = (low + high) / 2;

		if (popularity[middle] < (uint32_t)draw)
			low = middle + 1;
		else
			high = middle;
	}
	return low * SCATTER % nr_keys;
}

static void exchange(size_t sent, size_t expected)
{
	if (write(server, out, sent) != (ssize_t)sent)
		err(1, "write");
	if (recv(server, in, expected, MSG_WAITALL) != (ssize_t)expected)
		errx(1, "the server's reply was short, or late: %.40s", in);
}

static const char *expect(const char *at, const char *text, size_t size)
{
	if (memcmp(at, text, size))
		errx(1, "wrong data from the server");
	return at + size;
}

static void store(size_t first, size_t count)
{
	const char *stored = memcached ? "STORED\r\n" : "+OK\r\n";
	char *at = out;

	for (size_t key = first; key < first + count; key++) {
		at += sprintf(at,
			      memcached ? "set k%08zu 0 0 %d\r\n" :
					  "*3\r\n$3\r\nSET\r\n$9\r\nk%08zu\r\n$%d\r\n",
			      key, VALUE_BYTES);
		at = mempcpy(mempcpy(at, values[key], VALUE_BYTES), "\r\n", 2);
	}
	exchange(at - out, count * strlen(stored));
	for (size_t i = 0; i < count; i++)
		expect(in + i * strlen(stored), stored, strlen(stored));
}

static size_t reply_header(char *header, size_t key)
{
	if (memcached)
		return sprintf(header, "VALUE k%08zu 0 %d\r\n", key, VALUE_BYTES);
	return sprintf(header, "$%d\r\n", VALUE_BYTES);
}

/* Returns how long the server took. */
static uint64_t get_some(bool zipf)
{
	const char *trailer = memcached ? "\r\nEND\r\n" : "\r\n", *reply = in;
	size_t keys[PIPELINE];
	char header[64], *at = out;
	uint64_t latency;

	for (size_t i = 0; i < PIPELINE; i++) {
		keys[i] = draw_key(zipf);
		at += sprintf(at,
			      memcached ? "get k%08zu\r\n" : "*2\r\n$3\r\nGET\r\n$9\r\nk%08zu\r\n",
			      keys[i]);
	}
	latency = now_ns();
	exchange(at - out, PIPELINE * (reply_header(header, 0) + VALUE_BYTES + strlen(trailer)));
	latency = now_ns() - latency;
	for (size_t i = 0; i < PIPELINE; i++) {
		reply = expect(reply, header, reply_header(header, keys[i]));
		reply = expect(reply, values[keys[i]], VALUE_BYTES);
		reply = expect(reply, trailer, strlen(trailer));
	}
	return latency;
}

static void measure(bool zipf, size_t pipelines)
{
	uint64_t *latencies = calloc(pipelines, sizeof(*latencies));
	uint64_t start = now_ns();

	if (!latencies)
		err(1, "latencies");
	for (size_t i = 0; i < pipelines; i++)
		latencies[i] = get_some(zipf);
	report(pipelines * PIPELINE, now_ns() - start, latencies, pipelines);
	free(latencies);
}

static void connect_to(const char *path)
{
	struct sockaddr_un address = { .sun_family = AF_UNIX };
	struct timeval patience = { .tv_sec = 120 };

	snprintf(address.sun_path, sizeof(address.sun_path), "%s", path);
	server = socket(AF_UNIX, SOCK_STREAM, 0);
	if (server < 0 || connect(server, (struct sockaddr *)&address, sizeof(address)) ||
	    setsockopt(server, SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof(patience)))
		err(1, "%s", path);
}

int main(int argc, char **argv)
{
	static const char *const servers[] = { "redis", "memcached", NULL };
	static const char *const loads[] = { "uniform", "zipf", NULL };
	size_t pipelines;
	char line[16];

	if (argc != 5)
		errx(2, "usage: redis|memcached SOCKET KEYS REQUESTS");
	memcached = choice(argv[1], servers);
	nr_keys = number(argv[3], PIPELINE, 99999999);
	pipelines = number(argv[4], PIPELINE, 1UL << 36) / PIPELINE;
	make_values();
	make_popularity();
	connect_to(argv[2]);
	for (size_t key = 0; key < nr_keys; key += PIPELINE)
		store(key, nr_keys - key < PIPELINE ? nr_keys - key : PIPELINE);
	puts("ready");
	fflush(stdout);
	while (fgets(line, sizeof(line), stdin))
		measure(choice(line, loads), pipelines);
	return 0;
}
