// SPDX-License-Identifier: MIT
#include "dictionary.h"

#include <stdint.h>

#include "util.h"

static size_t size_of(const struct dictionary *dictionary, size_t number)
{
	return dictionary->starts[number + 1] - dictionary->starts[number] - 1;
}

/* The word's slot, or the empty one where it would go. */
static size_t *find_slot(const struct dictionary *dictionary, const char *word, size_t size)
{
	uint64_t hash = 14695981039346656037ULL; /* FNV-1a */

	for (size_t i = 0; i < size; i++)
		hash = (hash ^ (unsigned char)word[i]) * 1099511628211ULL;
	for (hash ^= hash >> 32;; hash++) {
		size_t *slot = &dictionary->slots[hash & (dictionary->nr_slots - 1)];

		if (!*slot || (size_of(dictionary, *slot - 1) == size &&
			       !memcmp(dictionary_word(dictionary, *slot - 1), word, size)))
			return slot;
	}
}

static void double_slots(struct dictionary *dictionary)
{
	free(dictionary->slots);
	dictionary->nr_slots = 2 * dictionary->nr_slots ?: 64;
	dictionary->slots = zeroed(dictionary->nr_slots, sizeof(*dictionary->slots));
	for (size_t i = 0; i < dictionary->count; i++)
		*find_slot(dictionary, dictionary_word(dictionary, i), size_of(dictionary, i)) =
			i + 1;
}

size_t dictionary_number(struct dictionary *dictionary, const char *word, size_t size)
{
	size_t *slot;

	if (2 * dictionary->count >= dictionary->nr_slots)
		double_slots(dictionary);
	dictionary->starts = with_room(dictionary->starts, &dictionary->start_room,
				       dictionary->count + 2, sizeof(*dictionary->starts));
	slot = find_slot(dictionary, word, size);
	if (*slot)
		return *slot - 1;
	dictionary->bytes = with_room(dictionary->bytes, &dictionary->byte_room,
				      dictionary->size + size + 1, 1);
	memcpy(dictionary->bytes + dictionary->size, word, size);
	dictionary->size += size + 1;
	*slot = ++dictionary->count;
	dictionary->starts[dictionary->count] = dictionary->size;
	return *slot - 1;
}

static int compare_words(const void *a, const void *b)
{
	return strcmp(*(const char *const *)a, *(const char *const *)b);
}

void dictionary_sort(struct dictionary *dictionary)
{
	const char **words = zeroed(dictionary->count, sizeof(*words));
	struct dictionary sorted = { 0 };

	for (size_t i = 0; i < dictionary->count; i++)
		words[i] = dictionary_word(dictionary, i);
	qsort(words, dictionary->count, sizeof(*words), compare_words);
	for (size_t i = 0; i < dictionary->count; i++)
		dictionary_number(&sorted, words[i], strlen(words[i]));
	free(words);
	dictionary_clear(dictionary);
	*dictionary = sorted;
}

void dictionary_clear(struct dictionary *dictionary)
{
	free(dictionary->bytes);
	free(dictionary->starts);
	free(dictionary->slots);
	*dictionary = (struct dictionary){ 0 };
}
