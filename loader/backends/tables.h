/* SPDX-License-Identifier: GPL-2.0 */
/* The RAM that a backend takes from the start: the tables with an entry for each of its slots. */
#ifndef FARMEMCTL_BACKEND_TABLES_H
#define FARMEMCTL_BACKEND_TABLES_H

#include <stdint.h>

/* What a backend has beside Linux's tables for a swap area. */
enum tables {
	TABLES_SWAP_ONLY,
	TABLES_CHECKSUMS,
	TABLES_ZRAM, /* of one of Linux's zram devices */
	TABLES_POOL,
};

uint64_t tables_bytes(enum tables tables, uint64_t size);

/* Refuses a size that the user gave if its tables exceed half of the available memory. */
int tables_check(enum tables tables, uint64_t size);

/* As much of the @offered bytes as keeps the tables within 1/64 of RAM. */
uint64_t tables_default_size(enum tables tables, uint64_t offered);

/* Once the backend is made: tells the user if its default @size is less than was @offered. */
void tables_note_cap(enum tables tables, uint64_t size, uint64_t offered);

#endif
