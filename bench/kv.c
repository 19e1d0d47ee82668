// SPDX-License-Identifier: GPL-2.0
/*
 * kv redis|memcached|files|shop SOCKET KEYS REQUESTS [FILE]
 *
 * Stores KEYS values. Then, for each line "uniform" or "zipf", it gets REQUESTS of them, a few at
 * a time, and checks every reply whole. A latency is that of one such pipeline. "mixed" is "zipf"
 * with one request in ten a write, and "pass" gets every key once.
 *
 * For a line "paced SECONDS" it sends REQUESTS a second, as "mixed" does, but only for the newest
 * keys. "moving SECONDS" is the same with a hot set that moves.
 *
 * For a line "offered RATE" it makes REQUESTS by Zipf's law, one in 500 a write, which fall due at
 * random, RATE a second. A latency is then that of one request, from the time when it was due.
 *
 * pressure/files.c and savings/Shop.java have their data already, and answer
 * memcached's "get" alone.
 *
 * The values come from FILE if there is one, each after its size in two bytes. It may hold fewer.
 */
#include <err.h>
#include <fcntl.h>
#include <math.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <time.h>
#include <unistd.h>

#include "meter.h"

#define ZIPF_EXPONENT 0.99

enum {
	VALUE_BYTES = 4000,
	PIPELINE = 16,
	MAX_VALUE_BYTES = 4096,
	MAX_MESSAGE = MAX_VALUE_BYTES + 96,
	WRITE_EVERY = 10,
	OFFERED_WRITE_EVERY = 500,
	/* A prime, which scatters the popular keys. */
	SCATTER = 1000003,
	/* The other keys, which are the oldest, are idle under a paced load. */
	LIVE_PERCENT = 60,
	/* Each rank of popularity passes to another key this often, and each at its own time. */
	MOVE_SECONDS = 100,
	ID_BYTES = 8,
};

enum kind {
	REDIS,
	MEMCACHED,
	FILES,
	SHOP
};

enum load {
	UNIFORM,
	ZIPF,
	MIXED,
	PASS,
	PACED,
	MOVING,
	OFFERED
};

/* When a pipeline was sent, and when its last reply had arrived. */
struct span {
	uint64_t start, end;
};

struct value {
	const char *bytes;
	size_t size;
};

static bool memcached; /* the protocol */
static bool writable;
static int server;
static size_t nr_keys, nr_ranks;
static uint64_t paced_requests, requests_per_move;
static struct value *values; /* what each key holds now */
static uint32_t *popularity; /* cumulative */
static char out[PIPELINE * MAX_MESSAGE], in[PIPELINE * MAX_MESSAGE];

/* Half of a value is noise and half repeats, so that it compresses by about two. */
static void make_values(void)
{
	static char(*made)[VALUE_BYTES];

	made = calloc(nr_keys, sizeof(*made));
	if (!made)
		err(1, "values");
	for (size_t key = 0; key < nr_keys; key++) {
		values[key] = (struct value){ made[key], VALUE_BYTES };
		for (size_t at = 0; at < VALUE_BYTES; at += sizeof(uint64_t)) {
			uint64_t word =
				at < VALUE_BYTES / 2 ? mix(key * VALUE_BYTES + at + 1) : ~key;

			memcpy(made[key] + at, &word, sizeof(word));
		}
	}
}

/* The shop answers with the number that it finds in a customer's record. */
static void make_ids(void)
{
	static char(*made)[ID_BYTES + 1];

	made = calloc(nr_keys, sizeof(*made));
	if (!made)
		err(1, "values");
	for (size_t key = 0; key < nr_keys; key++) {
		snprintf(made[key], sizeof(*made), "%08zu", key % 100000000);
		values[key] = (struct value){ made[key], ID_BYTES };
	}
}

static void read_values(const char *path)
{
	int fd = open(path, O_RDONLY);
	off_t bytes = fd < 0 ? -1 : lseek(fd, 0, SEEK_END);
	const char *at, *end;
	size_t key = 0;
	uint16_t size;

	if (bytes < 0)
		err(1, "%s", path);
	at = mmap(NULL, bytes, PROT_READ, MAP_SHARED | MAP_POPULATE, fd, 0);
	if (at == MAP_FAILED)
		err(1, "%s", path);
	close(fd);
	for (end = at + bytes; key < nr_keys && end - at >= (ssize_t)sizeof(size); at += size) {
		memcpy(&size, at, sizeof(size));
		at += sizeof(size);
		if (size > MAX_VALUE_BYTES || size > end - at)
			errx(1, "%s: value %zu is too long", path, key);
		values[key++] = (struct value){ at, size };
	}
	if (key < PIPELINE)
		errx(1, "%s: too few values", path);
	nr_keys = key;
}

/* Among the last @ranks keys. */
static void make_popularity(size_t ranks)
{
	double total = 0, sum = 0;

	if (ranks == nr_ranks)
		return;
	nr_ranks = ranks;
	free(popularity);
	popularity = calloc(nr_ranks, sizeof(*popularity));
	if (!popularity)
		err(1, "popularity");
	for (size_t rank = 1; rank <= nr_ranks; rank++)
		total += pow(rank, -ZIPF_EXPONENT);
	for (size_t rank = 1; rank <= nr_ranks; rank++) {
		sum += pow(rank, -ZIPF_EXPONENT);
		popularity[rank - 1] = fmin(sum / total, 1) * UINT32_MAX;
	}
}

static size_t draw_key(enum load load)
{
	static uint64_t draws;
	uint64_t draw = mix(++draws);
	size_t low = 0, high = nr_ranks - 1;

	if (load == UNIFORM)
		return draw % nr_keys;
	while (low < high) {
		size_t middle = (low + high) / 2;

		if (popularity[middle] < (uint32_t)draw)
			low = middle + 1;
		else
			high = middle;
	}
	if (load == MOVING)
		low = mix(low + nr_ranks * ((paced_requests + mix(low) % requests_per_move) /
					    requests_per_move)) %
		      nr_ranks;
	return nr_keys - nr_ranks + low * SCATTER % nr_ranks;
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

static const char *stored(void)
{
	return memcached ? "STORED\r\n" : "+OK\r\n";
}

static char *put_write(char *at, size_t key)
{
	at += sprintf(at,
		      memcached ? "set k%08zu 0 0 %zu\r\n" :
				  "*3\r\n$3\r\nSET\r\n$9\r\nk%08zu\r\n$%zu\r\n",
		      key, values[key].size);
	return mempcpy(mempcpy(at, values[key].bytes, values[key].size), "\r\n", 2);
}

static void store(size_t first, size_t count)
{
	char *at = out;

	for (size_t key = first; key < first + count; key++)
		at = put_write(at, key);
	exchange(at - out, count * strlen(stored()));
	for (size_t i = 0; i < count; i++)
		expect(in + i * strlen(stored()), stored(), strlen(stored()));
}

struct reply {
	char header[64];
	size_t header_size;
	struct value value;
	const char *trailer;
};

static char *ask_to_read(char *at, size_t key, struct reply *reply)
{
	reply->value = values[key];
	reply->trailer = memcached ? "\r\nEND\r\n" : "\r\n";
	if (memcached)
		reply->header_size =
			sprintf(reply->header, "VALUE k%08zu 0 %zu\r\n", key, values[key].size);
	else
		reply->header_size = sprintf(reply->header, "$%zu\r\n", values[key].size);
	return at + sprintf(at,
			    memcached ? "get k%08zu\r\n" : "*2\r\n$3\r\nGET\r\n$9\r\nk%08zu\r\n",
			    key);
}

/* The key takes the value of any other, which is seldom of the same size. */
static char *ask_to_write(char *at, size_t key, struct reply *reply)
{
	values[key] = values[draw_key(UNIFORM)];
	*reply = (struct reply){ .value.bytes = "", .trailer = stored() };
	return put_write(at, key);
}

static bool is_write(enum load load, size_t request)
{
	if (!writable || load == UNIFORM || load == ZIPF || load == PASS)
		return false;
	return request % (load == OFFERED ? OFFERED_WRITE_EVERY : WRITE_EVERY) == 0;
}

static struct span ask_some(enum load load, size_t first, size_t count)
{
	struct reply replies[PIPELINE];
	const char *found = in;
	size_t expected = 0;
	struct span span;
	char *at = out;

	for (size_t i = 0; i < count; i++) {
		size_t key = load == PASS ? (first + i) % nr_keys : draw_key(load);
		struct reply *reply = &replies[i];

		if (is_write(load, first + i))
			at = ask_to_write(at, key, reply);
		else
			at = ask_to_read(at, key, reply);
		expected += reply->header_size + reply->value.size + strlen(reply->trailer);
	}
	span.start = now_ns();
	exchange(at - out, expected);
	span.end = now_ns();
	for (const struct reply *reply = replies; reply < replies + count; reply++) {
		found = expect(found, reply->header, reply->header_size);
		found = expect(found, reply->value.bytes, reply->value.size);
		found = expect(found, reply->trailer, strlen(reply->trailer));
	}
	return span;
}

/* Returns how long the server took. */
static uint64_t ask_pipeline(enum load load, size_t first)
{
	struct span span = ask_some(load, first, PIPELINE);

	return span.end - span.start;
}

static void sleep_until(uint64_t due)
{
	struct timespec time = { due / 1000000000, due % 1000000000 };

	clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &time, NULL);
}

static void measure(enum load load, size_t requests)
{
	size_t pipelines = (load == PASS ? nr_keys + PIPELINE - 1 : requests) / PIPELINE;
	uint64_t *latencies = calloc(pipelines, sizeof(*latencies));
	uint64_t start;

	if (!latencies)
		err(1, "latencies");
	make_popularity(nr_keys);
	start = now_ns();
	for (size_t i = 0; i < pipelines; i++)
		latencies[i] = ask_pipeline(load, i * PIPELINE);
	report(pipelines * PIPELINE, now_ns() - start, latencies, pipelines);
	free(latencies);
}

static void pace(enum load load, size_t rate, size_t seconds)
{
	size_t pipelines = rate * seconds / PIPELINE;
	uint64_t *latencies = calloc(pipelines, sizeof(*latencies));
	uint64_t start;

	if (!latencies)
		err(1, "latencies");
	make_popularity(nr_keys * LIVE_PERCENT / 100);
	requests_per_move = rate * MOVE_SECONDS;
	start = now_ns();
	for (size_t i = 0; i < pipelines; i++, paced_requests += PIPELINE) {
		/* At a fixed beat, the requests would always meet the same part of a tick. */
		uint64_t gap = PIPELINE * 1000000000ULL / rate;

		sleep_until(start + i * gap + mix(i) % gap);
		latencies[i] = ask_pipeline(load, paced_requests);
	}
	report(pipelines * PIPELINE, now_ns() - start, latencies, pipelines);
	free(latencies);
}

static double exponential(uint64_t draw)
{
	return -log(((double)mix(~draw) + 1) / 0x1p64);
}

/* The times of a Poisson process from 0, stretched so that their rate is exact. */
static uint64_t *make_schedule(size_t rate, size_t requests)
{
	uint64_t *due = calloc(requests, sizeof(*due));
	double total = 0, sum = 0;

	if (!due)
		err(1, "schedule");
	for (size_t i = 0; i < requests; i++)
		total += exponential(i);
	for (size_t i = 0; i < requests; sum += exponential(i++))
		due[i] = sum / total * requests * 1e9 / rate;
	return due;
}

/*
 * No reply moves the schedule. What falls due while the server is busy goes out in the next
 * pipeline, and its wait counts, so a stall shows in every request that it holds up.
 */
static void offer(size_t rate, size_t requests)
{
	uint64_t *due = make_schedule(rate, requests);
	uint64_t *latencies = calloc(requests, sizeof(*latencies));
	uint64_t start;

	if (!latencies)
		err(1, "latencies");
	/* By default Linux may end a sleep 50 us late. */
	if (prctl(PR_SET_TIMERSLACK, 1UL))
		err(1, "timer slack");
	make_popularity(nr_keys);
	start = now_ns();
	for (size_t next = 0; next < requests;) {
		uint64_t now = now_ns() - start;
		size_t count = 0;

		while (count < PIPELINE && next + count < requests && due[next + count] <= now)
			count++;
		if (!count) {
			sleep_until(start + due[next]);
			continue;
		}
		now = ask_some(OFFERED, next, count).end - start;
		for (; count; count--, next++)
			latencies[next] = now - due[next];
	}
	report(requests, now_ns() - start, latencies, requests);
	free(latencies);
	free(due);
}

static void obey(char *line, size_t requests)
{
	static const char *const loads[] = { "uniform", "zipf",	  "mixed",   "pass",
					     "paced",	"moving", "offered", NULL };
	enum load load = choice(strsep(&line, " "), loads);

	if (load == PACED || load == MOVING)
		pace(load, requests, number(line ?: "", 1, 86400));
	else if (load == OFFERED)
		offer(number(line ?: "", 1, 1000000000), requests);
	else
		measure(load, requests);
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
	static const char *const servers[] = { "redis", "memcached", "files", "shop", NULL };
	enum kind kind;
	size_t requests;
	char line[32];

	if (argc != 5 && argc != 6)
		errx(2, "usage: redis|memcached|files|shop SOCKET KEYS REQUESTS [FILE]");
	kind = choice(argv[1], servers);
	memcached = kind != REDIS;
	writable = kind == REDIS || kind == MEMCACHED;
	nr_keys = number(argv[3], PIPELINE, 99999999);
	requests = number(argv[4], PIPELINE, 1UL << 36);
	values = calloc(nr_keys, sizeof(*values));
	if (!values)
		err(1, "values");
	if (argc == 6)
		read_values(argv[5]);
	else if (kind == SHOP)
		make_ids();
	else
		make_values();
	connect_to(argv[2]);
	for (size_t key = 0; writable && key < nr_keys; key += PIPELINE)
		store(key, nr_keys - key < PIPELINE ? nr_keys - key : PIPELINE);
	puts("ready");
	fflush(stdout);
	while (fgets(line, sizeof(line), stdin))
		obey(line, requests);
	return 0;
}
