// SPDX-License-Identifier: GPL-2.0
#include "pattern.h"

#define KIND_MASK 7ULL
#define GOLDEN 0x9e3779b97f4a7c15ULL

/* SplitMix64. */
uint64_t random_next(uint64_t *state)
{
	uint64_t x = *state += GOLDEN;

	x = (x ^ x >> 30) * 0xbf58476d1ce4e5b9ULL;
	x = (x ^ x >> 27) * 0x94d049bb133111ebULL;
	return x ^ x >> 31;
}

uint64_t pattern_key(enum pattern_kind kind, uint64_t seed)
{
	uint64_t key = random_next(&seed);

	if (kind == PATTERN_MIXED)
		kind = random_next(&seed) % PATTERN_MIXED;
	return kind == PATTERN_ZERO ? 0 : (key & ~KIND_MASK) | kind;
}

static inline uint64_t word_of(enum pattern_kind kind, uint64_t key, size_t i)
{
	uint64_t x;

	switch (kind) {
	case PATTERN_RANDOM:
		x = (key + i * GOLDEN) * (key ^ i << 32 ^ i);
		return x ^ x >> 29;
	case PATTERN_TEXT:
		return key + i / 32 * GOLDEN;
	case PATTERN_SAME:
		return key;
	case PATTERN_SPECK:
		return i == (key >> 8) % PAGE_WORDS ? (key >> 56 | 1) << (key & 0x38) : 0;
	default:
		return 0;
	}
}

void pattern_write(void *page, uint64_t key)
{
	uint64_t *words = page;

	for (size_t i = 0; i < PAGE_WORDS; i++)
		words[i] = word_of(key & KIND_MASK, key, i);
}

long pattern_check(const void *page, uint64_t key)
{
	const uint64_t *words = page;

	for (size_t i = 0; i < PAGE_WORDS; i++) {
		uint64_t difference = words[i] ^ word_of(key & KIND_MASK, key, i);

		if (difference)
			return i * sizeof(*words) + __builtin_ctzll(difference) / 8;
	}
	return -1;
}

bool pattern_glance(const void *page, uint64_t key)
{
	return *(const volatile uint64_t *)page == word_of(key & KIND_MASK, key, 0);
}
