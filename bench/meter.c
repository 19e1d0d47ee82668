// SPDX-License-Identifier: GPL-2.0
#include "meter.h"

#include <err.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

uint64_t now_ns(void)
{
	struct timespec time;

	clock_gettime(CLOCK_MONOTONIC, &time);
	return time.tv_sec * 1000000000ULL + time.tv_nsec;
}

size_t number(const char *text, size_t least, size_t most)
{
	char *end;
	size_t value = strtoul(text, &end, 10);

	if ((*end && *end != '\n') || value < least || value > most)
		errx(2, "'%s' is not a number from %zu to %zu", text, least, most);
	return value;
}

size_t choice(const char *text, const char *const *choices)
{
	size_t length = strcspn(text, "\n");

	for (size_t i = 0; choices[i]; i++)
		if (strlen(choices[i]) == length && !strncmp(text, choices[i], length))
			return i;
	errx(2, "'%s' is not '%s' or one of the like", text, choices[0]);
}

static int ascending(const void *left, const void *right)
{
	const uint64_t *a = left, *b = right;

	return (*a > *b) - (*a < *b);
}

void report(size_t work, uint64_t elapsed_ns, uint64_t *latencies, size_t samples)
{
	size_t median = samples / 2, tail = samples * 99 / 100;
	uint64_t sum = 0;

	for (size_t i = 0; i < samples; i++)
		sum += latencies[i];
	qsort(latencies, samples, sizeof(*latencies), ascending);
	printf("{\"rate\": %.1f, \"seconds\": %.6f, \"p50_us\": %.1f, \"p99_us\": %.1f, "
	       "\"mean_us\": %.2f}\n",
	       work * 1e9 / elapsed_ns, elapsed_ns / 1e9, latencies[median] / 1e3,
	       latencies[tail] / 1e3, sum / 1e3 / samples);
	fflush(stdout);
}
