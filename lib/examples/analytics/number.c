// SPDX-License-Identifier: MIT
#include "number.h"

#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>

#define MAX_EXPONENT 9999

static bool is_digit(char c)
{
	return c >= '0' && c <= '9';
}

static bool skip(const char **text, const char *prefix)
{
	size_t size = strlen(prefix);

	if (**text != *prefix || strncmp(*text, prefix, size))
		return false;
	*text += size;
	return true;
}

/* Returns how many it took. It leaves any that do not fit. */
static int take_digits(const char **text, struct number *number)
{
	int before = number->nr_digits;

	for (; is_digit(**text) && number->nr_digits + 2U < sizeof(number->digits); ++*text) {
		number->digits[1 + number->nr_digits++] = **text;
		number->whole = 10 * number->whole + (**text - '0');
	}
	return number->nr_digits - before;
}

/* What stands between thousands: the other mark, an apostrophe, or some kind of space. */
static bool skip_grouping(const char **text, char mark)
{
	const char *after = *text;

	if (!(skip(&after, mark == '.' ? "," : ".") || skip(&after, " ") || skip(&after, "'") ||
	      skip(&after, "\u2019") || skip(&after, "\u00a0") || skip(&after, "\u202f")) ||
	    !is_digit(*after))
		return false;
	*text = after;
	return true;
}

static bool take_whole_part(const char **text, char mark, struct number *number)
{
	bool zero = **text == '0';
	int count = take_digits(text, number);

	if (zero || !count || count > 3)
		return !zero || count == 1;
	while (**text && skip_grouping(text, mark))
		if (take_digits(text, number) != 3)
			return false;
	return true;
}

static bool take_exponent(const char **text, struct number *number)
{
	const char *digits = *text + (**text == '-' || **text == '+');
	long exponent;
	char *end;

	if (!is_digit(*digits))
		return false;
	exponent = strtol(*text, &end, 10);
	if (exponent < -MAX_EXPONENT || exponent > MAX_EXPONENT)
		return false;
	number->decimals -= exponent;
	*text = end;
	return isfinite(number_scaled(number, 0));
}

bool number_parse(const char *text, char mark, struct number *number)
{
	*number = (struct number){ .digits = "+" };
	while (*text == ' ')
		text++;
	if (skip(&text, "-") || skip(&text, "\u2212"))
		number->digits[0] = '-';
	else
		skip(&text, "+");
	if (!take_whole_part(&text, mark, number))
		return false;
	if (*text == mark) {
		text++;
		number->decimals = take_digits(&text, number);
	} else if (number->nr_digits > EXACT_DIGITS) {
		return false;
	}
	if ((skip(&text, "e") || skip(&text, "E")) && !take_exponent(&text, number))
		return false;
	while (*text == ' ')
		text++;
	return number->nr_digits && !*text;
}

double power_of_ten(int exponent)
{
	static const double powers[EXACT_DIGITS + 1] = {
		1, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9, 1e10, 1e11, 1e12, 1e13, 1e14, 1e15,
	};

	return powers[exponent];
}

/* One operation on two exact doubles rounds as strtod() does. Adding 0 turns -0 into 0. */
double number_scaled(const struct number *number, int scale)
{
	double whole = number->digits[0] == '-' ? -number->whole : number->whole;
	int exponent = scale - number->decimals;
	char text[sizeof(number->digits) + 16];

	if (number->nr_digits > EXACT_DIGITS || abs(exponent) > EXACT_DIGITS) {
		snprintf(text, sizeof(text), "%se%d", number->digits, exponent);
		return strtod(text, NULL) + 0.0;
	}
	if (exponent < 0)
		return whole / power_of_ten(-exponent) + 0.0;
	return whole * power_of_ten(exponent) + 0.0;
}

bool number_is_missing(const char *text)
{
	static const char *const words[] = {
		"NA", "N/A", "#N/A", "NaN", "NULL", "None", "\\N", "-"
	};

	for (size_t i = 0; i < sizeof(words) / sizeof(*words); i++)
		if (!strcasecmp(text, words[i]))
			return true;
	return !text[strspn(text, " ")];
}
