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
	case PATTERN_VARIED: /* its first word */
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

/* A varied page is random below this word, and text from it on. */
static size_t first_text_word(uint64_t key)
{
	return 1 + (key >> 8 & 0xff) * 5 / 4;
}

static inline void write_words(uint64_t *words, enum pattern_kind kind, uint64_t key, size_t first,
			       size_t end)
{
	for (size_t i = first; i < end; i++)
		words[i] = word_of(kind, key, i);
}

void pattern_write(void *page, uint64_t key)
{
	if ((key & KIND_MASK) != PATTERN_VARIED) {
		write_words(page, key & KIND_MASK, key, 0, PAGE_WORDS);
		return;
	}
	write_words(page, PATTERN_RANDOM, key, 0, first_text_word(key));
	write_words(page, PATTERN_TEXT, key, first_text_word(key), PAGE_WORDS);
}

static inline long check_words(const uint64_t *words, enum pattern_kind kind, uint64_t key,
			       size_t first, size_t end)
{
	for (size_t i = first; i < end; i++) {
		uint64_t difference = words[i] ^ word_of(kind, key, i);

		if (difference)
			return i * sizeof(*words) + __builtin_ctzll(difference) / 8;
	}
	return -1;
}

long pattern_check(const void *page, uint64_t key)
{
	long wrong;

	if ((key & KIND_MASK) != PATTERN_VARIED)
		return check_words(page, key & KIND_MASK, key, 0, PAGE_WORDS);
	wrong = check_words(page, PATTERN_RANDOM, key, 0, first_text_word(key));
	return wrong >= 0 ? wrong :
			    check_words(page, PATTERN_TEXT, key, first_text_word(key), PAGE_WORDS);
}

bool pattern_glance(const void *page, uint64_t key)
{
	return *(const volatile uint64_t *)page == word_of(key & KIND_MASK, key, 0);
}
