/* SPDX-License-Identifier: MIT */
/* Numbers as people write them: -1234.5, 1.234,5, 1 234,5 or 1.2e3. */
#ifndef ANALYTICS_NUMBER_H
#define ANALYTICS_NUMBER_H

#include <stdbool.h>

#define EXACT_DIGITS 15 /* any whole number of so many is a double */

struct number {
	char digits[64]; /* with the sign, and without the decimal mark */
	int nr_digits;
	int decimals; /* the number is digits * 10^-decimals */
	double whole; /* the digits' value, if there are at most EXACT_DIGITS */
};

/*
 * @mark is the decimal mark, '.' or ','. What a double would spoil is a code and
 * not a number: 007, or a whole number of more than EXACT_DIGITS.
 */
bool number_parse(const char *text, char mark, struct number *number);
/* The double that is nearest to number * 10^scale. */
double number_scaled(const struct number *number, int scale);
/* Whether @text is a way of saying that a number is missing, such as N/A. */
bool number_is_missing(const char *text);
/* For an @exponent from 0 to EXACT_DIGITS. */
double power_of_ten(int exponent);

#endif
