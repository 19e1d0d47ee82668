/* SPDX-License-Identifier: GPL-2.0 */
/* Ways to have the kernel write a program's pages without marking them dirty anywhere. */
#ifndef TESTS_WRITERS_H
#define TESTS_WRITERS_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* Each makes the pages at @base hold what @keys say. */
bool write_through_pin(char *base, const uint64_t *keys, size_t pages);
bool write_through_tls(char *base, const uint64_t *keys, size_t pages);

bool pin_for_good(char *base, size_t pages);

#endif
