// SPDX-License-Identifier: GPL-2.0
/*
 * pagerank make FILE SCALE    writes a Kronecker graph of 2^SCALE vertices, with Graph500's weights
 * pagerank run FILE           for each line THREADS, ranks it and checks the result
 *
 * Ranks are fixed-point, so that the result is exact whatever the threads do. A latency is that of
 * a block of vertices.
 */
#include <err.h>
#include <pthread.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "meter.h"

enum {
	EDGES_PER_VERTEX = 16,
	ITERATIONS = 3,
	BLOCK = 256,
	MAX_THREADS = 256,
	/* Of 256: the chance of each quadrant and those before it. */
	QUADRANT_A = 146,
	QUADRANT_B = 195,
	QUADRANT_C = 243,
};

#define ONE (1ULL << 32)

static struct {
	uint64_t scale;
	uint64_t digest; /* of the ranks */
} header;

static size_t nr_vertices, nr_edges, nr_blocks, next_block;
static uint32_t *graph; /* holds the next three */
static uint32_t *first_edge, *degree, *sources;
static uint64_t *shares, *ranks, *latencies;

static void *allocate(size_t count, size_t size)
{
	void *memory = calloc(count, size);

	if (!memory)
		err(1, "%zu bytes", count * size);
	return memory;
}

static size_t graph_words(void)
{
	return 2 * nr_vertices + 1 + nr_edges;
}

static void allocate_graph(void)
{
	nr_vertices = 1UL << header.scale;
	nr_edges = nr_vertices * EDGES_PER_VERTEX;
	nr_blocks = nr_vertices / BLOCK;
	graph = allocate(graph_words(), sizeof(*graph));
	first_edge = graph;
	degree = first_edge + nr_vertices + 1;
	sources = degree + nr_vertices;
	shares = allocate(nr_vertices, sizeof(*shares));
	ranks = allocate(nr_vertices, sizeof(*ranks));
	latencies = allocate(ITERATIONS * nr_blocks, sizeof(*latencies));
}

/* Vertices are renumbered, as in Graph500, so that the busy ones are not neighbours. */
static void draw_edge(uint64_t edge, size_t *from, size_t *to)
{
	uint64_t draw = 0;

	*from = *to = 0;
	for (size_t bit = 0; bit < header.scale; bit++, draw >>= 8) {
		uint8_t chance;

		if (bit % 8 == 0)
			draw = mix(edge * 4 + bit / 8 + 1);
		chance = draw;
		*from = *from << 1 | (chance >= QUADRANT_B);
		*to = *to << 1 |
		      (chance >= QUADRANT_C || (chance >= QUADRANT_A && chance < QUADRANT_B));
	}
	*from = *from * 2654435761 % nr_vertices;
	*to = *to * 2654435761 % nr_vertices;
}

static void generate(void)
{
	size_t from, to;

	for (size_t edge = 0; edge < nr_edges; edge++) {
		draw_edge(edge, &from, &to);
		first_edge[to]++;
		degree[from]++;
	}
	for (size_t vertex = 1; vertex <= nr_vertices; vertex++)
		first_edge[vertex] += first_edge[vertex - 1];
	for (size_t edge = 0; edge < nr_edges; edge++) {
		draw_edge(edge, &from, &to);
		sources[--first_edge[to]] = from;
	}
}

static void *pull(void *argument)
{
	uint64_t *times = argument;
	size_t block;

	while ((block = __atomic_fetch_add(&next_block, 1, __ATOMIC_RELAXED)) < nr_blocks) {
		uint64_t start = now_ns();

		for (size_t vertex = block * BLOCK; vertex < (block + 1) * BLOCK; vertex++) {
			uint64_t sum = 0;

			for (size_t edge = first_edge[vertex]; edge < first_edge[vertex + 1];
			     edge++)
				sum += shares[sources[edge]];
			ranks[vertex] = (15 * ONE + 85 * sum) / 100;
		}
		times[block] = now_ns() - start;
	}
	return NULL;
}

/* Returns a digest of the ranks. */
static uint64_t rank(size_t nr_threads)
{
	pthread_t threads[MAX_THREADS];
	uint64_t digest = 0;

	for (size_t iteration = 0; iteration < ITERATIONS; iteration++) {
		for (size_t vertex = 0; vertex < nr_vertices; vertex++)
			shares[vertex] = (iteration ? ranks[vertex] : ONE) / (degree[vertex] ?: 1);
		next_block = 0;
		for (size_t i = 0; i < nr_threads; i++)
			if (pthread_create(&threads[i], NULL, pull,
					   latencies + iteration * nr_blocks))
				errx(1, "cannot start a thread");
		for (size_t i = 0; i < nr_threads; i++)
			pthread_join(threads[i], NULL);
	}
	for (size_t vertex = 0; vertex < nr_vertices; vertex++)
		digest = digest * 31 + ranks[vertex];
	return digest;
}

static void make(const char *path, size_t scale)
{
	FILE *file = fopen(path, "w");

	header.scale = scale;
	allocate_graph();
	generate();
	header.digest = rank(1);
	if (!file || !fwrite(&header, sizeof(header), 1, file) ||
	    !fwrite(graph, graph_words() * sizeof(*graph), 1, file) || fclose(file))
		err(1, "%s", path);
}

static void run(const char *path)
{
	FILE *file = fopen(path, "r");
	char line[16];

	if (!file || !fread(&header, sizeof(header), 1, file))
		err(1, "%s", path);
	allocate_graph();
	if (!fread(graph, graph_words() * sizeof(*graph), 1, file))
		errx(1, "%s is cut short", path);
	fclose(file);
	/* So that the memory in use is all there when it is sized. */
	memset(shares, 1, nr_vertices * sizeof(*shares));
	memset(ranks, 1, nr_vertices * sizeof(*ranks));
	puts("ready");
	fflush(stdout);
	while (fgets(line, sizeof(line), stdin)) {
		uint64_t start = now_ns();

		if (rank(number(line, 1, MAX_THREADS)) != header.digest)
			errx(1, "wrong ranks");
		report(ITERATIONS * nr_edges, now_ns() - start, latencies, ITERATIONS * nr_blocks);
	}
}

int main(int argc, char **argv)
{
	if (argc == 4 && !strcmp(argv[1], "make"))
		make(argv[2], number(argv[3], 10, 27));
	else if (argc == 3 && !strcmp(argv[1], "run"))
		run(argv[2]);
	else
		errx(2, "usage: make FILE SCALE | run FILE");
	return 0;
}
