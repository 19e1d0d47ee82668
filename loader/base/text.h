/* SPDX-License-Identifier: GPL-2.0 */
/* Names come from users and may hold any byte. In every output they must stay text. */
#ifndef FARMEMCTL_TEXT_H
#define FARMEMCTL_TEXT_H

#include <jansson.h>
#include <stdio.h>

enum text_style {
	TEXT_JSON,
	TEXT_TERMINAL,
	TEXT_LABEL, /* the value of an OpenMetrics label */
	TEXT_XML,
};

/*
 * Bytes that are not UTF-8, and control characters that @style cannot carry,
 * become \xNN, as in systemd's names. The result is the caller's to free.
 */
char *text_escape(const char *raw, enum text_style style);
void text_print(FILE *out, const char *raw, enum text_style style);

/* json_string() for any bytes. */
json_t *json_text(const char *raw);

/* A member of an object: "" or 0 if it is missing. */
const char *get_text(const json_t *object, const char *key);
unsigned long long get_number(const json_t *object, const char *key);

void set_text(json_t *object, const char *key, const char *raw);
void set_text_or_null(json_t *object, const char *key, const char *raw); /* null for NULL */
void set_number(json_t *object, const char *key, unsigned long long number);

/* For people: a string without its quotes, and a unit if @key ends in _bytes or _percent. */
char *value_text(const char *key, const json_t *value);
void print_value(const char *key, const json_t *value);

#endif
