/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The one grammar for sizes:
 *
 *	NUMBER UNIT | NUMBER % | max
 *
 * NUMBER is decimal, with a point if it has a fraction. UNIT is B, or K, M, G,
 * T or P with an optional B or iB; all are powers of 1024, as in cgroup files.
 * Case and spaces around the parts do not matter.
 */
#ifndef FARMEM_SIZE_H
#define FARMEM_SIZE_H

#include <stdint.h>

#define SIZE_UNLIMITED UINT64_MAX
#define SIZE_WHOLE 1000000 /* 100% */
#define SIZE_TEXT_LEN 16

enum size_kind {
	SIZE_ABSENT, /* so that a zeroed size reads as not given */
	SIZE_BYTES,
	SIZE_SHARE,
	SIZE_NO_LIMIT,
};

struct size {
	enum size_kind kind;
	uint64_t value; /* bytes, or parts of SIZE_WHOLE; never 0 */
};

/* These return NULL, or why @text is refused and how to mend it. */
const char *size_parse(const char *text, struct size *size);
const char *size_parse_bytes(const char *text, uint64_t *bytes);

/* In bytes, with a share taken of @whole; SIZE_UNLIMITED for max. */
uint64_t size_resolve(const struct size *size, uint64_t whole);

/* Such as "1.5 GiB" or "max". Returns @text. */
const char *size_format(uint64_t bytes, char text[SIZE_TEXT_LEN]);

/* For a printf argument: the text lives until the end of the enclosing block. */
#define size_text(bytes) size_format(bytes, (char[SIZE_TEXT_LEN]){ 0 })

#endif
