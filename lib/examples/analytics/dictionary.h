/* SPDX-License-Identifier: MIT */
/* Numbers distinct strings of bytes from 0, in ordinary memory. All zeros is an empty one. */
#ifndef ANALYTICS_DICTIONARY_H
#define ANALYTICS_DICTIONARY_H

#include <stddef.h>

struct dictionary {
	size_t count;
	char *bytes; /* the words, each with a NUL after it */
	size_t size, byte_room;
	size_t *starts, start_room; /* of each word, and of the next */
	size_t *slots, nr_slots; /* a word's number plus one, or 0 */
};

/* Adds the word if it is new. */
size_t dictionary_number(struct dictionary *dictionary, const char *word, size_t size);
/* For words of text. It numbers them anew, in the order of strcmp(). */
void dictionary_sort(struct dictionary *dictionary);
void dictionary_clear(struct dictionary *dictionary);

static inline const char *dictionary_word(const struct dictionary *dictionary, size_t number)
{
	return dictionary->bytes + dictionary->starts[number];
}

#endif
