// SPDX-License-Identifier: GPL-2.0
#include "loader/config/ini.h"

#include <ctype.h>
#include <iconv.h>
#include <string.h>

#include "loader/base/report.h"

#define SPACES " \t\v\f"
#define QUOTES "\"'"
#define COMMENTS "#;"

/* UTF-32's marks come first, as one of them begins with one of UTF-16's. */
static const struct {
	const char *mark;
	size_t size;
	const char *encoding;
} marks[] = {
	{ "\xff\xfe\0\0", 4, "UTF-32LE" },
	{ "\0\0\xfe\xff", 4, "UTF-32BE" },
	{ "\xff\xfe", 2, "UTF-16LE" },
	{ "\xfe\xff", 2, "UTF-16BE" },
};

/* What editors, word processors and web pages put in place of what was typed. */
static const struct {
	const char *fancy;
	char plain;
} lookalikes[] = {
	{ "\t", ' ' },	    { "\r\n", '\n' },  { "\r", '\n' },	  { "\x1a", ' ' },
	{ "\ufeff", ' ' },  { "\u00a0", ' ' }, { "\u200b", ' ' }, { "\u202f", ' ' },
	{ "\u3000", ' ' },  { "\u201c", '"' }, { "\u201d", '"' }, { "\u2018", '\'' },
	{ "\u2019", '\'' },
};

static int convert(const char *encoding, const char *bytes, size_t *size, char *text)
{
	iconv_t converter = iconv_open("UTF-8", encoding);
	size_t room = 2 * *size;
	char *in = (char *)bytes, *out = text;
	bool damaged;

	if ((intptr_t)converter == -1)
		return fail("cannot convert it from %s: %m; save it as UTF-8", encoding);
	damaged = iconv(converter, &in, size, &out, &room) == (size_t)-1;
	iconv_close(converter);
	*size = out - text;
	return damaged ? fail("it begins as %s but is not; save it as UTF-8", encoding) : 0;
}

static int to_utf8(const char *bytes, size_t *size, char *text)
{
	for (size_t i = 0; i < ARRAY_SIZE(marks); i++)
		if (*size >= marks[i].size && !memcmp(bytes, marks[i].mark, marks[i].size))
			return convert(marks[i].encoding, bytes, size, text);
	memcpy(text, bytes, *size);
	return 0;
}

static char next_plain(const char **text)
{
	for (size_t i = 0; i < ARRAY_SIZE(lookalikes); i++) {
		size_t len = strlen(lookalikes[i].fancy);

		if (!strncmp(*text, lookalikes[i].fancy, len)) {
			*text += len;
			return lookalikes[i].plain;
		}
	}
	return *(*text)++;
}

char *ini_decode(const char *bytes, size_t size)
{
	char *text __free = allocated(calloc(2 * size + 1, 1));
	char *out = text;

	if (to_utf8(bytes, &size, text))
		return NULL;
	if (strlen(text) != size) {
		record_failure(EXIT_FAILED, "it holds a NUL byte; save it as UTF-8 text");
		return NULL;
	}
	for (const char *in = text; *in;)
		*out++ = next_plain(&in);
	return allocated(strndup(text, out - text));
}

char *ini_trim(char *text)
{
	size_t len;

	text += strspn(text, SPACES);
	for (len = strlen(text); len && strchr(SPACES, text[len - 1]); len--)
		;
	text[len] = '\0';
	return text;
}

char *ini_lower(char *text)
{
	for (char *letter = text; *letter; letter++)
		*letter = (char)tolower((unsigned char)*letter);
	return text;
}

static bool is_one_of(char letter, const char *set)
{
	return letter && strchr(set, letter);
}

static bool is_blank(const char *text)
{
	text += strspn(text, SPACES);
	return !*text || is_one_of(*text, COMMENTS);
}

/* Text without quotes ends at @closer, or at a comment that a space sets apart. */
static char *end_of_bare(char *text, char closer)
{
	while (*text && *text != closer &&
	       !(is_one_of(text[0], SPACES) && is_one_of(text[1], COMMENTS)))
		text++;
	return text;
}

/* @closer is what must follow the text, or NUL. */
static int split_text(char *text, char closer, struct ini_line *line)
{
	char *start = text + strspn(text, SPACES);
	bool quoted = is_one_of(*start, QUOTES);
	char *end = quoted ? strchr(start + 1, *start) : end_of_bare(text, closer);
	char *rest;

	if (!end)
		return fail("a quote is not closed; add %c", *start);
	rest = end + quoted + strspn(end + quoted, SPACES);
	if (closer && *rest++ != closer)
		return fail("the section's name is not closed; add %c", closer);
	if (!is_blank(rest))
		return fail("'%s' is left over; remove it, or put # before it", ini_trim(rest));
	*end = '\0';
	line->text = quoted ? start + 1 : ini_trim(text);
	return 0;
}

int ini_split(char *text, struct ini_line *line)
{
	char *end, *rest;

	*line = (struct ini_line){ 0 };
	if (is_blank(text))
		return 0;
	text = ini_trim(text);
	line->is_section = *text == '[';
	if (line->is_section)
		text = ini_trim(text + 1);
	end = text + strcspn(text, SPACES "=:]");
	rest = end + strspn(end, SPACES);

	if (line->is_section && (rest == end || *rest == ']'))
		return fail("'[%s' is not a section; write [attach CGROUP] or [backend NAME]",
			    text);
	if (!line->is_section && !is_one_of(*rest++, "=:"))
		return fail("'%s' is not KEY = VALUE; mend it, or put # before it", text);
	*end = '\0';
	line->word = ini_lower(text);
	return split_text(rest, line->is_section ? ']' : '\0', line);
}

const char *ini_quote(const char *text)
{
	size_t len = strlen(text);

	if (len && !strpbrk(text, COMMENTS QUOTES "]") && !strchr(SPACES, text[0]) &&
	    !strchr(SPACES, text[len - 1]))
		return "";
	return strchr(text, '"') ? "'" : "\"";
}
