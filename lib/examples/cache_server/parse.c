// SPDX-License-Identifier: MIT
/* From a client's bytes to requests. Bad input gets the answer that memcached gives. */
#include <string.h>

#include "cache_server.h"

#define MAX_LINE 2048
#define MAX_RETRIEVAL_LINE (4 << 20)
#define MAX_WORDS 6
#define BAD_LINE "CLIENT_ERROR bad command line format"
#define BAD_EXPTIME "CLIENT_ERROR invalid exptime argument"

/* How many words may follow the name, noreply among them. */
static const struct syntax {
	const char *name;
	enum verb verb;
	size_t least, most;
} syntaxes[] = {
	{ "get", GET, 1, SIZE_MAX },	  { "set", SET, 4, 5 },
	{ "gets", GETS, 1, SIZE_MAX },	  { "gat", GAT, 2, SIZE_MAX },
	{ "gats", GATS, 2, SIZE_MAX },	  { "add", ADD, 4, 5 },
	{ "replace", REPLACE, 4, 5 },	  { "append", APPEND, 4, 5 },
	{ "prepend", PREPEND, 4, 5 },	  { "cas", CAS, 5, 6 },
	{ "delete", DELETE, 1, 3 },	  { "incr", INCR, 2, 3 },
	{ "decr", DECR, 2, 3 },		  { "touch", TOUCH, 2, 3 },
	{ "flush_all", FLUSH_ALL, 0, 2 }, { "verbosity", VERBOSITY, 1, 2 },
	{ "stats", STATS, 0, 1 },	  { "version", VERSION, 0, MAX_WORDS },
	{ "quit", QUIT, 0, MAX_WORDS },	  { 0 },
};

bool text_is(struct text text, const char *string)
{
	return text.size == strlen(string) && !memcmp(text.bytes, string, text.size);
}

static struct text take(struct text *text, size_t size)
{
	struct text front = { text->bytes, size };

	text->bytes += size;
	text->size -= size;
	return front;
}

static void skip_spaces(struct text *text)
{
	while (text->size && *text->bytes == ' ')
		take(text, 1);
}

/* And the spaces around it. It is empty at the end of the line. */
static struct text take_word(struct text *line)
{
	const char *space;
	struct text word;

	skip_spaces(line);
	space = memchr(line->bytes, ' ', line->size);
	word = take(line, space ? (size_t)(space - line->bytes) : line->size);
	skip_spaces(line);
	return word;
}

bool parse_number(struct text text, uint64_t *number)
{
	struct text digits = take_word(&text);

	if (digits.size && *digits.bytes == '+')
		take(&digits, 1);
	*number = 0;
	for (size_t i = 0; i < digits.size; i++) {
		unsigned int digit = digits.bytes[i] - '0';

		if (digit > 9 || __builtin_mul_overflow(*number, 10, number) ||
		    __builtin_add_overflow(*number, digit, number))
			return false;
	}
	return digits.size && !text.size;
}

static bool parse_exptime(struct text word, int64_t *exptime)
{
	bool negative = word.size && *word.bytes == '-';
	uint64_t number;

	take(&word, negative);
	if (!parse_number(word, &number) || number > INT64_MAX / 1000)
		return false;
	*exptime = negative ? -(int64_t)number : (int64_t)number;
	return true;
}

static const struct syntax *syntax_of(struct text name)
{
	for (const struct syntax *syntax = syntaxes; syntax->name; syntax++)
		if (text_is(name, syntax->name))
			return syntax;
	return NULL;
}

/* The rest return NULL, or the answer to a request that is refused. */
static const char *parse_retrieval(struct parser *parser, struct text line, struct request *request)
{
	if (request->verb >= GAT && line.size) {
		if (!parse_exptime(take_word(&line), &request->exptime))
			return BAD_EXPTIME;
		if (!line.size)
			return "END";
	}
	if (!line.size)
		return "ERROR";
	for (struct text rest = line; rest.size > MAX_KEY;)
		if (take_word(&rest).size > MAX_KEY)
			return BAD_LINE;
	parser->retrieval = *request;
	parser->keys = line;
	return NULL;
}

static const char *parse_storage(struct parser *parser, const struct text *words,
				 struct request *request)
{
	uint64_t flags, size;

	if (!parse_number(words[1], &flags) || flags > UINT32_MAX ||
	    !parse_exptime(words[2], &request->exptime) || !parse_number(words[3], &size) ||
	    size > INT32_MAX - 2 ||
	    (request->verb == CAS && !parse_number(words[4], &request->number)))
		return BAD_LINE;
	request->flags = flags;
	request->data.size = size;
	if (size <= MAX_VALUE)
		return NULL;
	parser->skip = size + 2;
	if (request->verb != SET)
		return "SERVER_ERROR object too large for cache";
	request->verb = TOO_LARGE;
	return NULL;
}

static const char *parse_arguments(struct parser *parser, const struct text *words, size_t count,
				   struct request *request)
{
	if (request->verb < FLUSH_ALL && words[0].size > MAX_KEY)
		return BAD_LINE;
	switch (request->verb) {
	case SET ... CAS:
		return parse_storage(parser, words, request);
	case DELETE:
		/* Old clients send a delay, which must be 0. */
		if (count > 2 || (count == 2 && !text_is(words[1], "0")))
			return BAD_LINE ".  Usage: delete <key> [noreply]";
		return NULL;
	case INCR:
	case DECR:
		if (!parse_number(words[1], &request->number))
			return "CLIENT_ERROR invalid numeric delta argument";
		return NULL;
	case TOUCH:
		return parse_exptime(words[1], &request->exptime) ? NULL : BAD_EXPTIME;
	case FLUSH_ALL:
		return !count || parse_exptime(words[0], &request->exptime) ? NULL : BAD_EXPTIME;
	case VERBOSITY:
		return parse_number(words[0], &request->number) ? NULL : BAD_LINE;
	default:
		return NULL;
	}
}

static const char *parse_line(struct parser *parser, struct text line, struct request *request)
{
	const struct syntax *syntax = syntax_of(take_word(&line));
	struct text words[MAX_WORDS] = { { "", 0 } };
	size_t count = 0;

	if (!syntax)
		return "ERROR";
	request->verb = syntax->verb;
	if (is_retrieval(request->verb))
		return parse_retrieval(parser, line, request);
	while (line.size && count < syntax->most)
		words[count++] = take_word(&line);
	if (line.size || count < syntax->least)
		return "ERROR";
	/* A key may be called that, too. */
	request->noreply = request->verb < STATS && count > (request->verb < FLUSH_ALL) &&
			   text_is(words[count - 1], "noreply");
	request->key = words[0];
	return parse_arguments(parser, words, count - request->noreply, request);
}

static bool is_too_long(struct text input)
{
	const struct syntax *syntax;

	if (input.size <= MAX_LINE || input.size > MAX_RETRIEVAL_LINE)
		return input.size > MAX_LINE;
	syntax = syntax_of(take_word(&input));
	return !syntax || !is_retrieval(syntax->verb);
}

static bool parse_command(struct parser *parser, struct text *input, struct request *request)
{
	const char *newline = memchr(input->bytes, '\n', input->size);
	struct text rest = *input, line;

	if (!newline) {
		*request = (struct request){ .verb = QUIT, .answer = "CLIENT_ERROR line too long" };
		return is_too_long(*input);
	}
	line = take(&rest, newline + 1 - input->bytes);
	line.size -= 1 + (line.size > 1 && newline[-1] == '\r');
	*request = (struct request){ 0 };
	request->answer = parse_line(parser, line, request);
	if (!request->answer && request->verb >= SET && request->verb <= CAS) {
		if (rest.size < request->data.size + 2)
			return false;
		request->data = take(&rest, request->data.size);
		if (!text_is(take(&rest, 2), "\r\n"))
			request->answer = "CLIENT_ERROR bad data chunk";
	}
	if (request->answer)
		request->verb = REFUSED;
	*input = rest;
	return true;
}

bool parse_request(struct parser *parser, struct text *input, struct request *request)
{
	if (!parser->keys.size) {
		parser->skip -=
			take(input, parser->skip < input->size ? parser->skip : input->size).size;
		if (!input->size || !parse_command(parser, input, request))
			return false;
	}
	if (parser->keys.size) {
		*request = parser->retrieval;
		request->key = take_word(&parser->keys);
		request->last = !parser->keys.size;
	}
	return true;
}
