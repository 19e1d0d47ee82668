// SPDX-License-Identifier: GPL-2.0
#include "loader/base/text.h"

#include <string.h>

#include "common/size.h"
#include "loader/base/util.h"

/* Returns the length of the character at @bytes, or 0 if it is not well-formed UTF-8. */
static int decode(const unsigned char *bytes, uint32_t *code)
{
	static const uint32_t least[] = { [2] = 0x80, [3] = 0x800, [4] = 0x10000 };
	int len = bytes[0] >= 0xf0 ? 4 : bytes[0] >= 0xe0 ? 3 : 2;

	*code = bytes[0];
	if (bytes[0] < 0x80)
		return 1;
	if (bytes[0] < 0xc0 || bytes[0] >= 0xf8)
		return 0;
	*code &= 0x7f >> len;
	for (int i = 1; i < len; i++) {
		if ((bytes[i] & 0xc0) != 0x80)
			return 0;
		*code = *code << 6 | (bytes[i] & 0x3f);
	}
	if (*code < least[len] || *code > 0x10ffff || (*code >= 0xd800 && *code <= 0xdfff))
		return 0;
	return len;
}

static bool is_printable(uint32_t code)
{
	return code >= 0x20 && !(code >= 0x7f && code < 0xa0) && code != 0xfffe && code != 0xffff;
}

static void print_character(FILE *out, const char *bytes, int len, enum text_style style)
{
	if (style == TEXT_XML && strchr("<>&\"'", *bytes))
		fprintf(out, "&#%d;", *bytes);
	else if (style == TEXT_LABEL && strchr("\\\"", *bytes))
		fprintf(out, "\\%c", *bytes);
	else
		fwrite(bytes, 1, len, out);
}

void text_print(FILE *out, const char *raw, enum text_style style)
{
	while (*raw) {
		uint32_t code;
		int len = decode((const unsigned char *)raw, &code);

		if (len && (style == TEXT_JSON || is_printable(code))) {
			print_character(out, raw, len, style);
			raw += len;
		} else {
			print_character(out, "\\", 1, style);
			fprintf(out, "x%02x", (unsigned char)*raw++);
		}
	}
}

char *text_escape(const char *raw, enum text_style style)
{
	char *text = NULL;
	size_t size;
	FILE *out = allocated(open_memstream(&text, &size));

	text_print(out, raw, style);
	fclose(out);
	return allocated(text);
}

json_t *json_text(const char *raw)
{
	char *text __free = text_escape(raw, TEXT_JSON);

	return allocated(json_string(text));
}

const char *get_text(const json_t *object, const char *key)
{
	return json_string_value(json_object_get(object, key)) ?: "";
}

unsigned long long get_number(const json_t *object, const char *key)
{
	return json_integer_value(json_object_get(object, key));
}

void set_text(json_t *object, const char *key, const char *raw)
{
	json_object_set_new(object, key, json_text(raw));
}

void set_text_or_null(json_t *object, const char *key, const char *raw)
{
	json_object_set_new(object, key, raw ? json_text(raw) : json_null());
}

void set_number(json_t *object, const char *key, unsigned long long number)
{
	json_object_set_new(object, key, json_integer((json_int_t)number));
}

/* To six places at most, and never with an exponent, so that --set reads it back. */
static char *decimal_text(double number)
{
	char *text = format_text("%.6f", number);

	while (ends_with(text, "0") && !ends_with(text, ".0"))
		text[strlen(text) - 1] = '\0';
	return text;
}

static char *names_text(const json_t *names)
{
	char *list __free = format_text("%s", json_array_size(names) ? "" : "-");
	json_t *name;
	size_t i;

	json_array_foreach(names, i, name)
		text_append(&list, "%s%s", i ? "," : "", json_string_value(name) ?: "");
	return text_escape(list, TEXT_TERMINAL);
}

char *value_text(const char *key, const json_t *value)
{
	if (json_is_array(value))
		return names_text(value);
	if (json_is_string(value))
		return text_escape(json_string_value(value), TEXT_TERMINAL);
	if (!value || json_is_null(value))
		return format_text("-");
	if (json_is_integer(value) && ends_with(key, "_bytes"))
		return format_text("%s%s", json_integer_value(value) < 0 ? "-" : "",
				   size_text(llabs(json_integer_value(value))));
	if (json_is_real(value) && ends_with(key, "_percent"))
		return format_text("%g%%", json_real_value(value));
	if (json_is_real(value))
		return decimal_text(json_real_value(value));
	return allocated(json_dumps(value, JSON_ENCODE_ANY));
}

void print_value(const char *key, const json_t *value)
{
	char *text __free = value_text(key, value);

	fputs(text, stdout);
}
