// SPDX-License-Identifier: GPL-2.0
#include "size.h"

#include <ctype.h>
#include <stdbool.h>
#include <stdio.h>
#include <string.h>
#include <strings.h>

#define MAX_DIGITS 20

static const char prefixes[] = "KMGTP";

/* Exact, where strtod() would round and would follow the locale. */
struct decimal {
	unsigned __int128 digits;
	unsigned __int128 divisor;
};

static const char *skip_spaces(const char *text)
{
	while (isspace((unsigned char)*text))
		text++;
	return text;
}

static bool is_last_word(const char *text, const char *word)
{
	size_t len = strlen(word);

	return !strncasecmp(text, word, len) && !*skip_spaces(text + len);
}

static const char *parse_decimal(const char **cursor, struct decimal *number)
{
	const char *text = *cursor;
	bool fraction = false;
	int count = 0;

	*number = (struct decimal){ .divisor = 1 };
	if (*text == '-')
		return "a size cannot be negative";
	for (;; text++) {
		if (*text == '.' && !fraction && isdigit((unsigned char)text[1])) {
			fraction = true;
			continue;
		}
		if (!isdigit((unsigned char)*text))
			break;
		if (++count > MAX_DIGITS)
			return "it has too many digits";
		number->digits = number->digits * 10 + (*text - '0');
		if (fraction)
			number->divisor *= 10;
	}
	if (!count)
		return "write a number and a unit, such as 512M or 1.5G";
	if (*text == ',')
		return "a comma is ambiguous; write a fraction with a point, such as 1.5G";
	*cursor = text;
	return NULL;
}

/* Returns 0 for what is not a unit. */
static uint64_t parse_unit(const char *text)
{
	const char *prefix = *text ? strchr(prefixes, toupper((unsigned char)*text)) : NULL;

	if (is_last_word(text, "B"))
		return 1;
	if (!prefix)
		return 0;
	text++;
	text += tolower((unsigned char)*text) == 'i';
	if (!is_last_word(text, "") && !is_last_word(text, "B"))
		return 0;
	return 1ULL << (10 * (prefix - prefixes + 1));
}

const char *size_parse(const char *text, struct size *size)
{
	struct decimal number;
	unsigned __int128 value;
	const char *why;
	uint64_t unit;
	bool share;

	text = skip_spaces(text);
	if (is_last_word(text, "max")) {
		*size = (struct size){ SIZE_NO_LIMIT, SIZE_UNLIMITED };
		return NULL;
	}
	why = parse_decimal(&text, &number);
	if (why)
		return why;
	if (!number.digits)
		return "a size must be more than zero";

	text = skip_spaces(text);
	if (!*text)
		return "a bare number is ambiguous; add a unit: B, K, M, G or T";
	share = is_last_word(text, "%");
	unit = share ? SIZE_WHOLE / 100 : parse_unit(text);
	if (!unit)
		return "the unit is unknown; use B, K, M, G or T";

	value = number.digits * unit / number.divisor;
	if (share && number.digits > 100 * number.divisor)
		return "a share cannot be more than 100%";
	if (value > INT64_MAX)
		return "it is too large: the limit is 8191P";
	if (!value)
		return "it is so small that it rounds to zero";
	*size = (struct size){ share ? SIZE_SHARE : SIZE_BYTES, value };
	return NULL;
}

const char *size_parse_bytes(const char *text, uint64_t *bytes)
{
	struct size size;
	const char *why = size_parse(text, &size);

	if (why)
		return why;
	if (size.kind != SIZE_BYTES)
		return "a definite size is needed here, such as 512M or 1.5G";
	*bytes = size.value;
	return NULL;
}

uint64_t size_resolve(const struct size *size, uint64_t whole)
{
	if (size->kind == SIZE_SHARE)
		return (unsigned __int128)whole * size->value / SIZE_WHOLE;
	return size->value;
}

const char *size_format(uint64_t bytes, char text[SIZE_TEXT_LEN])
{
	double value = bytes / 1024.0;
	const char *prefix = prefixes;

	for (; value >= 1024 && prefix[1]; prefix++)
		value /= 1024;

	if (bytes == SIZE_UNLIMITED)
		snprintf(text, SIZE_TEXT_LEN, "max");
	else if (bytes < 1024)
		snprintf(text, SIZE_TEXT_LEN, "%u B", (unsigned int)bytes);
	else
		snprintf(text, SIZE_TEXT_LEN, "%.*f %ciB", value != (uint64_t)value, value,
			 *prefix);
	return text;
}
