// SPDX-License-Identifier: GPL-2.0
/*
 * shuffled-list MIB: links pages into a list in random order, and prints "ready". At each line of
 * input it walks the list, checks every byte, and prints the time in JSON. If the line is
 * "shuffle", it links them in a new order instead.
 */
#include <err.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <time.h>

struct node {
	struct node *next;
	size_t words[4096 / sizeof(size_t) - 1];
};

#define NODE_WORDS (sizeof(((struct node *)0)->words) / sizeof(size_t))

static struct node *nodes;
static size_t nr_nodes;

static double seconds(void)
{
	struct timespec now;

	clock_gettime(CLOCK_MONOTONIC, &now);
	return now.tv_sec + now.tv_nsec / 1e9;
}

/* Sattolo's shuffle makes one cycle. The nodes themselves are written in address order. */
static void shuffle(void)
{
	size_t *next = calloc(nr_nodes, sizeof(*next));

	if (!next)
		err(1, "calloc");
	for (size_t i = 1; i < nr_nodes; i++) {
		size_t other = (size_t)random() % i;

		next[i] = next[other];
		next[other] = i;
	}
	for (size_t i = 0; i < nr_nodes; i++) {
		nodes[i].next = &nodes[next[i]];
		for (size_t word = 0; word < NODE_WORDS; word++)
			nodes[i].words[word] = i * NODE_WORDS + word;
	}
	free(next);
}

static void walk(void)
{
	const struct node *node = nodes;

	for (size_t left = nr_nodes; left--; node = node->next) {
		size_t i = node - nodes;

		for (size_t word = 0; word < NODE_WORDS; word++)
			if (node->words[word] != i * NODE_WORDS + word)
				errx(1, "page %zu is wrong", i);
		if ((node->next == nodes) != !left)
			errx(1, "page %zu has a wrong link", i);
	}
}

int main(int argc, char **argv)
{
	size_t size = argc == 2 ? strtoul(argv[1], NULL, 10) << 20 : 0;
	char line[16];

	if (!size)
		errx(2, "usage: shuffled-list MIB");
	nr_nodes = size / sizeof(*nodes);
	nodes = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
	if (nodes == MAP_FAILED || madvise(nodes, size, MADV_NOHUGEPAGE))
		err(1, "cannot map %s MiB", argv[1]);
	shuffle();
	puts("ready");
	while (!fflush(stdout) && fgets(line, sizeof(line), stdin)) {
		double start = seconds();

		if (!strcmp(line, "shuffle\n"))
			shuffle();
		else
			walk();
		printf("{\"seconds\": %.6f}\n", seconds() - start);
	}
	return 0;
}
