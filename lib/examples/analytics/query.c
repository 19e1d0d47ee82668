// SPDX-License-Identifier: MIT
/* Parsing a query, and checking it against the table's columns. */
#include "query.h"

#include <stdio.h>
#include <strings.h>

#include "number.h"
#include "util.h"

#define SPACES " \t\r\n"
#define COMPARERS "<=>!"
#define SIGNS ",()*;"

const char *const function_names[] = { "", "count", "sum", "avg", "min", "max" };

struct parser {
	struct query *query;
	struct table *table;
	const char *rest;
	char *token; /* in the query's words; empty at the end */
	char quote; /* that it was in, or 0 */
	bool unclosed;
};

#define complain(...) (warnx(__VA_ARGS__), false)

/* A quote inside quotes is written twice. */
static void take_quoted(struct parser *parser)
{
	const char *from = parser->rest + 1;
	char *to = parser->token;

	for (; *from && (*from != parser->quote || from[1] == parser->quote); from++) {
		from += *from == parser->quote;
		*to++ = *from;
	}
	parser->unclosed |= !*from;
	parser->rest = from + !!*from;
}

static void advance(struct parser *parser)
{
	const char *start = parser->rest += strspn(parser->rest, SPACES);
	size_t size = strspn(start, COMPARERS) ?: strcspn(start, SPACES COMPARERS SIGNS "'\"");

	parser->token += strlen(parser->token) + 1;
	parser->quote = *start == '\'' || *start == '"' ? *start : 0;
	if (parser->quote) {
		take_quoted(parser);
		return;
	}
	size = size ?: !!*start;
	memcpy(parser->token, start, size);
	parser->rest += size;
}

static bool at_end(const struct parser *parser)
{
	return !parser->quote && !*parser->token;
}

static bool accept(struct parser *parser, const char *word)
{
	if (parser->quote || strcasecmp(parser->token, word))
		return false;
	advance(parser);
	return true;
}

static bool unexpected(const struct parser *parser, const char *wanted)
{
	if (at_end(parser))
		warnx("the query ends where it needs %s; see --help", wanted);
	else
		warnx("the query has '%s' where it needs %s; see --help", parser->token, wanted);
	return false;
}

static bool at_word(const struct parser *parser)
{
	return parser->quote || !strchr(COMPARERS SIGNS, *parser->token);
}

static size_t count_named(struct table *table, const char *name,
			  int (*compare)(const char *, const char *), struct column **column)
{
	size_t count = 0;

	for (size_t i = 0; i < table->nr_columns; i++) {
		if (!compare(table->columns[i].name, name)) {
			*column = &table->columns[i];
			count++;
		}
	}
	return count;
}

static bool parse_column(struct parser *parser, struct column **column)
{
	struct table *table = parser->table;
	size_t count;

	if (!at_word(parser))
		return unexpected(parser, "a column");
	count = count_named(table, parser->token, strcmp, column) ?:
			count_named(table, parser->token, strcasecmp, column);
	if (count > 1)
		return complain("%zu columns are called '%s'; rename one", count, parser->token);
	if (count) {
		advance(parser);
		return true;
	}
	warnx("there is no column '%s'; --skip finds a header below line %zu, which has:",
	      parser->token, table->header_line);
	for (size_t i = 0; i < table->nr_columns; i++)
		fprintf(stderr, "  \"%s\"\n", table->columns[i].name);
	return false;
}

static void add_item(struct query *query, struct item item)
{
	query->items =
		with_room(query->items, &query->item_room, query->nr_items + 1, sizeof(item));
	query->items[query->nr_items++] = item;
}

static bool check_function(const struct item *item)
{
	const struct column *column = item->column;

	if (!column || is_numeric(column) || item->function == FUNCTION_COUNT ||
	    (column->kind == KIND_WORD && item->function >= FUNCTION_MIN))
		return true;
	return complain("%s() needs numbers in '%s', but %s", function_names[item->function],
			column->name, column->why_text);
}

static bool parse_call(struct parser *parser, struct item *item)
{
	item->function = FUNCTION_MAX;
	while (item->function && !accept(parser, function_names[item->function]))
		item->function--;
	if (!item->function)
		return unexpected(parser, "count, sum, avg, min or max");
	if (++parser->query->nr_functions > MAX_TERMS)
		return complain("a query has at most %d functions", MAX_TERMS);
	accept(parser, "(");
	if (!(item->function == FUNCTION_COUNT && accept(parser, "*")) &&
	    !parse_column(parser, &item->column))
		return false;
	return accept(parser, ")") ? check_function(item) : unexpected(parser, "')'");
}

static bool parse_item(struct parser *parser)
{
	bool call = parser->rest[strspn(parser->rest, SPACES)] == '(';
	struct item item = { FUNCTION_NONE, NULL };

	if (accept(parser, "*")) {
		for (size_t i = 0; i < parser->table->nr_columns; i++)
			add_item(parser->query,
				 (struct item){ FUNCTION_NONE, &parser->table->columns[i] });
		return true;
	}
	if (!(call ? parse_call(parser, &item) : parse_column(parser, &item.column)))
		return false;
	add_item(parser->query, item);
	return true;
}

/* A bare number is never compared as text, where 9 would be above 10. */
static bool parse_constant(struct parser *parser, struct condition *condition)
{
	const struct column *column = condition->column;
	struct number number;
	bool numeric = !strchr(parser->token, ',') && number_parse(parser->token, '.', &number);

	if (!at_word(parser))
		return unexpected(parser, "a number or 'text'");
	if (is_numeric(column) && !numeric)
		return complain("'%s' has numbers, and '%s' is not one, like -1234.5", column->name,
				parser->token);
	if (!is_numeric(column) && numeric && !parser->quote)
		return complain(
			"put %s in quotes to compare '%s' as text; it is not numbers, as %s",
			parser->token, column->name, column->why_text);
	condition->number = numeric ? number_scaled(&number, column->scale) : 0;
	condition->text = parser->token;
	advance(parser);
	return true;
}

static bool parse_condition(struct parser *parser)
{
	/* By their MAY_BE bits. */
	static const char *const comparers[] = { "", "<", "=", "<=", ">", "!=", ">=" };
	struct query *query = parser->query;
	struct condition *condition = &query->conditions[query->nr_conditions];

	if (query->nr_conditions++ == MAX_TERMS)
		return complain("a query has at most %d conditions", MAX_TERMS);
	if (!parse_column(parser, &condition->column))
		return false;
	condition->text = "";
	if (accept(parser, "is")) {
		condition->may_be = accept(parser, "not") ? MAY_BE_ANY : 0;
		return accept(parser, "null") || unexpected(parser, "'null'");
	}
	if (accept(parser, "<>"))
		condition->may_be = MAY_BE_LESS | MAY_BE_GREATER;
	for (unsigned int may_be = 1; !condition->may_be && may_be < MAY_BE_ANY; may_be++)
		if (accept(parser, comparers[may_be]))
			condition->may_be = may_be;
	if (!condition->may_be)
		return unexpected(parser, "one of = != < <= > >=, or 'is'");
	return parse_constant(parser, condition);
}

static bool parse_key(struct parser *parser)
{
	struct query *query = parser->query;

	if (query->nr_keys == MAX_TERMS)
		return complain("a query groups by at most %d columns", MAX_TERMS);
	return parse_column(parser, &query->keys[query->nr_keys++]);
}

static bool parse_list(struct parser *parser, bool (*parse_one)(struct parser *parser),
		       const char *between)
{
	while (parse_one(parser))
		if (!accept(parser, between))
			return true;
	return false;
}

static bool check_grouping(const struct query *query)
{
	for (size_t i = 0; (query->nr_functions || query->nr_keys) && i < query->nr_items; i++) {
		bool fine = query->items[i].function;

		for (size_t k = 0; k < query->nr_keys; k++)
			fine |= query->keys[k] == query->items[i].column;
		if (!fine)
			return complain("'%s' varies within a group; group by it, or leave it out",
					query->items[i].column->name);
	}
	return true;
}

bool query_parse(struct query *query, struct table *table, const char *text)
{
	struct parser parser = { .query = query, .table = table, .rest = text };

	/* Each character may be a token, and an empty one comes first and last. */
	*query = (struct query){ .words = zeroed(strlen(text) + 2, 2) };
	parser.token = query->words;
	advance(&parser);
	accept(&parser, "select");
	if (!parse_list(&parser, parse_item, ",") ||
	    (accept(&parser, "where") && !parse_list(&parser, parse_condition, "and")))
		return false;
	if (accept(&parser, "group") && !((accept(&parser, "by") || unexpected(&parser, "'by'")) &&
					  parse_list(&parser, parse_key, ",")))
		return false;
	accept(&parser, ";");
	if (parser.unclosed)
		return complain("a quote in the query never closes");
	return at_end(&parser) ? check_grouping(query) : unexpected(&parser, "to end");
}

void query_free(struct query *query)
{
	free(query->items);
	free(query->words);
}
