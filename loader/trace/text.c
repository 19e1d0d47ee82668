// SPDX-License-Identifier: GPL-2.0
/* A trace as text: an address on each line, or a table whose first line names its columns. */
#include <ctype.h>
#include <string.h>
#include <sys/param.h>

#include "loader/base/report.h"
#include "loader/trace/lines.h"
#include "loader/trace/trace.h"

#define DEFAULT_ID 1 /* of the process and the thread */
#define MAX_FIELDS 64
#define MAX_QUOTED_BYTES 40
/* Numbers without 0x are hexadecimal if one in HEX_SHARE of the first SAMPLE_EVENTS must be. */
#define SAMPLE_EVENTS 65536
#define HEX_SHARE 16

enum column {
	COLUMN_OTHER,
	COLUMN_ADDRESS,
	COLUMN_IP,
	COLUMN_PID,
	COLUMN_TID,
	COLUMN_WRITE,
	NR_COLUMNS,
};

enum base {
	BASE_UNDECIDED,
	BASE_DECIMAL,
	BASE_HEX,
};

struct reader {
	enum base base; /* of addresses without 0x */
	unsigned int nr_bare, nr_hex; /* of those, while it is undecided */
	bool has_begun; /* so a header can no longer come */
	bool has_header;
	enum column columns[MAX_FIELDS];
	struct lines lines;
};

/* Each digit's value plus one. */
static const unsigned char digits[256] = {
	['0'] = 1, 2,  3,  4,  5,  6,	       7,  8,  9,  10, ['A'] = 11,
	12,	   13, 14, 15, 16, ['a'] = 11, 12, 13, 14, 15, 16,
};

static size_t length_of(struct span span)
{
	return span.end - span.start;
}

/* 0x1a is how DOS ends a file. */
static bool is_padding(char letter)
{
	return letter == ' ' || letter == '\t' || letter == '"' || letter == '\'' || letter == 0x1a;
}

static struct span trim(struct span span)
{
	while (span.start < span.end && is_padding(*span.start))
		span.start++;
	while (span.start < span.end && is_padding(span.end[-1]))
		span.end--;
	return span;
}

static bool is_word(struct span span, const char *word)
{
	return length_of(span) == strlen(word) && !strncasecmp(span.start, word, strlen(word));
}

static bool has_prefix(struct span text)
{
	return length_of(text) > 2 && text.start[0] == '0' && (text.start[1] | 0x20) == 'x';
}

static inline bool parse_digits(struct span text, unsigned int base, uint64_t *number)
{
	uint64_t value = 0;

	for (const char *next = text.start; next < text.end; next++) {
		unsigned int digit = digits[(unsigned char)*next] - 1U;

		if (digit >= base || __builtin_mul_overflow(value, base, &value) ||
		    __builtin_add_overflow(value, digit, &value))
			return false;
	}
	*number = value;
	return length_of(text);
}

static bool parse_integer(struct span text, enum base base, uint64_t *number)
{
	if (has_prefix(text))
		return parse_digits((struct span){ text.start + 2, text.end }, 16, number);
	/* A spreadsheet or a data frame may write a whole number so. */
	if (length_of(text) > 2 && text.end[-2] == '.' && text.end[-1] == '0')
		text.end -= 2;
	return base == BASE_DECIMAL ? parse_digits(text, 10, number) :
				      parse_digits(text, 16, number);
}

/* A word such as "bad" or "face" is more likely a mistake than a sign of hexadecimal. */
static void sample(struct reader *reader, struct span text)
{
	bool has_digit = false, has_letter = false;

	if (has_prefix(text))
		return;
	for (const char *next = text.start; next < text.end; next++) {
		has_digit |= !!isdigit((unsigned char)*next);
		has_letter |= !!isalpha((unsigned char)*next);
	}
	reader->nr_bare++;
	reader->nr_hex += has_digit && has_letter;
}

static int fail_at(const struct reader *reader, struct span text, const char *why)
{
	char quoted[MAX_QUOTED_BYTES + 1] = "";

	for (size_t i = 0; i < MIN(length_of(text), MAX_QUOTED_BYTES); i++)
		quoted[i] = (char)(text.start[i] ?: '?');
	return fail("line %lu: '%s%s' %s", reader->lines.number, quoted,
		    length_of(text) > MAX_QUOTED_BYTES ? "..." : "", why);
}

static int fail_address(const struct reader *reader, struct span text)
{
	char *word __free = format_text("%.*s", (int)length_of(text), text.start);
	const char *bare = has_prefix(text) ? word + 2 : word;
	uint64_t number;

	if (isdigit((unsigned char)*word) && strcasestr(word, "e+"))
		return fail_at(reader, text,
			       "has lost digits to a spreadsheet; save the column as text");
	if (parse_integer(text, BASE_HEX, &number) && strpbrk(word, "abcdefABCDEF"))
		return fail_at(
			reader, text,
			"is not decimal, like the other addresses; put 0x before hexadecimal");
	if (*bare && strspn(bare, "0123456789abcdefABCDEF") == length_of(text) - (bare - word))
		return fail_at(reader, text, "does not fit in 64 bits");
	return fail_at(reader, text,
		       reader->has_begun ?
			       "is not an address; give one on each line, as in 4096 or 0x1000" :
			       "is not an address, nor a header with a column named address");
}

/* As a spreadsheet may show it: 1,048,576, or 1.048576E+6 if that has all the digits. */
static bool parse_formatted(struct span text, uint64_t *number)
{
	char *word __free = format_text("%.*s", (int)length_of(text), text.start);
	char *exponent = strcasestr(word, "e+"), *out = word;
	size_t length = exponent ? (size_t)(exponent - word) : strlen(word);
	uint64_t power;

	if (exponent &&
	    !(word[1] == '.' && parse_number(exponent + 2, &power) && power == length - 2))
		return false;
	for (size_t i = 0; i < length; i++) {
		bool is_mark = exponent ? i == 1 : i && (length - i) % 4 == 0;

		if (!is_mark)
			*out++ = word[i];
		else if (!exponent && word[i] != ',')
			return false;
	}
	return !memchr(text.start, '\0', length_of(text)) &&
	       parse_digits((struct span){ word, out }, 10, number);
}

static int parse_address(struct reader *reader, struct span text, uint64_t *address)
{
	if (!parse_integer(text, reader->base, address))
		return parse_formatted(text, address) ? 0 : fail_address(reader, text);
	if (reader->base == BASE_UNDECIDED)
		sample(reader, text);
	return 0;
}

static int parse_id(const struct reader *reader, struct span text, uint32_t *id)
{
	uint64_t number;

	if (!parse_integer(text, BASE_DECIMAL, &number) || number > UINT32_MAX)
		return fail_at(reader, text, "is not the number of a process or a thread");
	*id = number;
	return 0;
}

static int parse_write(const struct reader *reader, struct span text, enum event_kind *kind)
{
	static const char *const words[] = { "0", "1",	"0.0", "1.0",	"r",
					     "w", "no", "yes", "false", "true" };

	for (size_t i = 0; i < ARRAY_SIZE(words); i++) {
		*kind = i % 2 ? EVENT_WRITE : EVENT_READ;
		if (is_word(text, words[i]))
			return 0;
	}
	return fail_at(reader, text, "does not say whether the access is a write; give 1 or 0");
}

static int parse_field(struct reader *reader, enum column column, struct span text,
		       struct event *event)
{
	switch (column) {
	case COLUMN_ADDRESS:
		return parse_address(reader, text, &event->address);
	case COLUMN_IP:
		/* It only tells places apart, so the base does not matter. */
		if (!parse_integer(text, BASE_HEX, &event->ip))
			return fail_at(reader, text, "is not the address of an instruction");
		return 0;
	case COLUMN_PID:
		return parse_id(reader, text, &event->pid);
	case COLUMN_TID:
		return parse_id(reader, text, &event->tid);
	case COLUMN_WRITE:
		return parse_write(reader, text, &event->kind);
	default:
		return 0;
	}
}

/* What a spreadsheet has in place of a value, such as #N/A or #DIV/0!, is no comment. */
static bool is_comment(struct span text)
{
	const char *next = text.start + 1;

	while (next < text.end && (isupper((unsigned char)*next) || *next == '/' || *next == '0'))
		next++;
	return !is_word((struct span){ text.start, next }, "#N/A") &&
	       (next == text.start + 1 || next == text.end || (*next != '!' && *next != '?'));
}

/* Returns the number of fields, without a comment and without the empty ones at the end. */
static int split(struct span line, struct span fields[MAX_FIELDS])
{
	const char *start = line.start;
	bool is_quoted = false;
	int nr = 0, used = 0;

	for (const char *next = start; nr < MAX_FIELDS; next++) {
		bool is_last = next == line.end || (*next == '#' && !is_quoted &&
						    is_comment((struct span){ next, line.end }));

		if (!is_last && (is_quoted || (*next != ',' && *next != ';' && *next != '\t'))) {
			is_quoted ^= *next == '"';
			continue;
		}
		fields[nr] = trim((struct span){ start, next });
		used = length_of(fields[nr++]) ? nr : used;
		start = next + 1;
		if (is_last)
			break;
	}
	return used;
}

static enum column column_named(struct span name)
{
	static const char *const names[NR_COLUMNS] = { [COLUMN_IP] = "ip",
						       [COLUMN_PID] = "pid",
						       [COLUMN_TID] = "tid",
						       [COLUMN_WRITE] = "write" };

	for (enum column column = COLUMN_IP; column < NR_COLUMNS; column++)
		if (is_word(name, names[column]))
			return column;
	for (; length_of(name) >= strlen("addr"); name.start++)
		if (!strncasecmp(name.start, "addr", strlen("addr")))
			return COLUMN_ADDRESS;
	return COLUMN_OTHER;
}

/* Returns 1 for a header, and 0 for any other line. */
static int parse_header(struct reader *reader, struct span line, const struct span *fields, int nr)
{
	int addresses = 0;

	for (int i = 0; i < MAX_FIELDS; i++) {
		reader->columns[i] = i < nr ? column_named(fields[i]) : COLUMN_OTHER;
		addresses += reader->columns[i] == COLUMN_ADDRESS;
	}
	if (addresses > 1)
		return fail_at(reader, line, "names several columns of addresses; keep one");
	reader->has_header = reader->has_begun = addresses;
	return addresses;
}

static int parse_row(struct reader *reader, struct span line, const struct span *fields, int nr,
		     struct event *event)
{
	bool has_address = false;

	for (int i = 0; i < nr; i++) {
		if (!length_of(fields[i]))
			continue;
		if (!reader->has_header && has_address)
			return fail_at(reader, line,
				       "is more than an address; for several columns, begin with "
				       "a header such as address,ip");
		if (parse_field(reader, reader->has_header ? reader->columns[i] : COLUMN_ADDRESS,
				fields[i], event))
			return -1;
		has_address |= !reader->has_header || reader->columns[i] == COLUMN_ADDRESS;
	}
	reader->has_begun = true;
	return has_address ? 1 : fail_at(reader, line, "has no address");
}

/* Returns 1 if the line has an event, and 0 if it has none. */
static int parse_line(struct reader *reader, struct span line, struct event *event)
{
	struct span fields[MAX_FIELDS];
	int nr, header;

	*event = (struct event){ .pid = DEFAULT_ID, .tid = DEFAULT_ID };
	/* A short cut for most lines. */
	if (reader->base && reader->has_begun &&
	    (!reader->has_header || reader->columns[0] == COLUMN_ADDRESS) &&
	    parse_integer(line, reader->base, &event->address))
		return 1;
	nr = split(line, fields);
	/* Excel may name its separator in the first line. */
	if (!nr || (!reader->has_begun && is_word(fields[0], "sep=")))
		return 0;
	header = reader->has_begun ? 0 : parse_header(reader, line, fields, nr);
	if (header)
		return MIN(header, 0);
	return parse_row(reader, line, fields, nr, event);
}

static void text_rewind(struct trace *trace)
{
	struct reader *reader = trace->reader;

	reader->has_begun = reader->has_header = false;
	lines_rewind(&reader->lines);
}

static int text_read(struct trace *trace, struct event *events, int most)
{
	struct reader *reader = trace->reader;
	int nr = 0, got = 0;
	struct span line;

	while (nr < most && (got = lines_next(&reader->lines, &line)) > 0) {
		got = parse_line(reader, line, &events[nr]);
		if (got < 0)
			break;
		nr += got;
	}
	return got < 0 ? -1 : nr;
}

/* A bad line ends the sample. It fails again when the trace is read. */
static int text_open(struct trace *trace)
{
	struct reader *reader = trace->reader = allocated(calloc(1, sizeof(*reader)));
	struct event event;
	int got = 1;

	if (lines_open(&reader->lines, &trace->input))
		return -1;
	text_rewind(trace);
	for (int i = 0; i < SAMPLE_EVENTS && got > 0; i++)
		got = text_read(trace, &event, 1);
	/* What a pipe has given is lost if it could not be kept. */
	if (got < 0 && trace->input.has_failed)
		return -1;
	reader->base = reader->nr_hex && reader->nr_hex * HEX_SHARE >= reader->nr_bare ?
			       BASE_HEX :
			       BASE_DECIMAL;
	if (reader->base == BASE_HEX)
		trace->caveat = format_text("its numbers have letters in them, so all are taken to "
					    "be hexadecimal");
	return 0;
}

static void text_close(struct trace *trace)
{
	free(trace->reader);
}

const struct trace_format text_format = {
	.open = text_open,
	.rewind = text_rewind,
	.read = text_read,
	.close = text_close,
};
