/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Page contents that follow from one 64-bit key, so that a test remembers eight
 * bytes for each page and can still check all 4,096.
 */
#ifndef TESTS_PATTERN_H
#define TESTS_PATTERN_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define PAGE_BYTES 4096UL
#define PAGE_WORDS (PAGE_BYTES / sizeof(uint64_t))
#define HUGE_BYTES (2UL << 20)

enum pattern_kind {
	PATTERN_ZERO, /* key 0, so that fresh memory matches a fresh table of keys */
	PATTERN_RANDOM, /* does not compress */
	PATTERN_TEXT, /* compresses to a small fraction */
	PATTERN_SAME, /* one word repeated, which zram stores apart */
	PATTERN_SPECK, /* zeros but for one byte, to catch a hasty test for zero pages */
	PATTERN_VARIED, /* up to 5/8 is random and the rest is text, so it compresses as data does */
	PATTERN_MIXED, /* any of the above, by the seed */
};

/* Advances @state and returns the next of its seeded sequence. */
uint64_t random_next(uint64_t *state);

uint64_t pattern_key(enum pattern_kind kind, uint64_t seed);
void pattern_write(void *page, uint64_t key);

/* The offset of the first wrong byte, or -1. */
long pattern_check(const void *page, uint64_t key);

/* Checks the first word only, for access patterns that must be cheap. */
bool pattern_glance(const void *page, uint64_t key);

#endif
