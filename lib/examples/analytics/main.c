// SPDX-License-Identifier: MIT
/*
 * Column analytics over a CSV file, with most of the table in far memory, after
 * the DataFrame in the paper on AIFM. docs/offloading.md is its manual.
 *
 *	reader.c, number.c	the file's encoding, cells and numbers
 *	survey.c, fill.c	the two passes that load it
 *	table.c			the columns, in far arrays
 *	query.c, plan.c		from a query's text to a plan
 *	run.c, print.c		from a plan to an answer
 *	kernel.c		the inner loops
 *	offload.c, plugin.c	running those at the store
 */
#include <getopt.h>
#include <unistd.h>

#include "load.h"
#include "query.h"
#include "util.h"

#define MIN_BUDGET (2U << 20)

static const char help[] =
	"Usage: analytics [OPTION]... FILE LOCAL_SIZE [QUERY]...\n"
	"Loads a CSV file into far memory, and answers each QUERY, or else each line of input.\n"
	"The far memory is $FARMEM_STORE, with $FARMEM_KEY, or else a file in /var/tmp.\n"
	"\n"
	"LOCAL_SIZE  how much of the table to keep in memory: 64M, 20%, or all\n"
	"QUERY       select ITEM, ... [where CONDITION and ...] [group by COLUMN, ...]\n"
	"ITEM        COLUMN, *, count(*), or count, sum, avg, min or max of a (COLUMN)\n"
	"CONDITION   COLUMN, one of = != < <= > >=, and a number or 'text';\n"
	"            or COLUMN is [not] null\n"
	"COLUMN      a name from the header, in \"quotes\" if it has spaces or signs\n"
	"\n"
	"  --separator C      between cells; by default the best of , ; | and tab\n"
	"  --decimal C        . or , where the numbers themselves do not show which\n"
	"  --encoding NAME    of a file with no byte order mark; by default UTF-8\n"
	"  --skip N           lines above the header\n"
	"  --plugins DIR      where analytics.so is, if the far memory is a file\n"
	"  --verbose          say how large the table is, and where each query ran\n"
	"  --help             show this help\n";

struct settings {
	struct dialect dialect;
	struct farmem_options heap;
	double percent; /* of the table, if that is how the budget was given */
	bool all_local, verbose;
};

static void parse_local_size(const char *text, struct settings *settings)
{
	static const char units[] = "KMGT";
	const char *unit;
	char *end;
	double number = strtod(text, &end);

	settings->all_local = !strcmp(text, "all");
	if (settings->all_local)
		return;
	if (!strcmp(end, "%") && number > 0 && number <= 100) {
		settings->percent = number;
		return;
	}
	unit = *end ? strchr(units, *end & ~0x20) : NULL;
	if (unit) {
		number *= 1ULL << 10 * (unit - units + 1);
		end += end[1] == 'i' ? 2 : 1;
	}
	if ((*end && strcmp(end, "B")) || !(number >= MIN_BUDGET && number < 0x1p60))
		errx(2, "bad LOCAL_SIZE '%s'; give 2M or more, a share such as 20%%, or all", text);
	settings->heap.local_bytes = number;
}

static void parse_option(int option, const char *value, struct settings *settings)
{
	struct dialect *dialect = &settings->dialect;
	char *end;

	switch (option) {
	case 's':
		value = strcmp(value, "tab") && strcmp(value, "\\t") ? value : "\t";
		if (strlen(value) != 1 || strchr("\"\r\n", *value))
			errx(2, "bad --separator '%s'; give one character, or tab", value);
		dialect->separator = *value;
		break;
	case 'd':
		if (strcmp(value, ".") && strcmp(value, ","))
			errx(2, "bad --decimal '%s'; give . or ,", value);
		dialect->decimal = *value;
		break;
	case 'k':
		dialect->skip = strtoul(value, &end, 10);
		if (*value < '0' || *value > '9' || *end)
			errx(2, "bad --skip '%s'; give a number of lines", value);
		break;
	case 'e':
		dialect->encoding = value;
		break;
	case 'p':
		settings->heap.plugins = value;
		break;
	case 'v':
		settings->verbose = true;
		break;
	case 'h':
		fputs(help, stdout);
		exit(0);
	default:
		errx(2, "see --help");
	}
}

/* Leaves optind at the first query. */
static void parse_arguments(int argc, char **argv, struct settings *settings)
{
	static const struct option options[] = {
		{ "separator", required_argument, NULL, 's' },
		{ "decimal", required_argument, NULL, 'd' },
		{ "skip", required_argument, NULL, 'k' },
		{ "encoding", required_argument, NULL, 'e' },
		{ "plugins", required_argument, NULL, 'p' },
		{ "verbose", no_argument, NULL, 'v' },
		{ "help", no_argument, NULL, 'h' },
		{ 0 },
	};
	int option;

	while ((option = getopt_long(argc, argv, "h", options, NULL)) != -1)
		parse_option(option, optarg, settings);
	if (argc - optind < 2) {
		fputs(help, stderr);
		exit(2);
	}
	settings->dialect.path = argv[optind++];
	parse_local_size(argv[optind++], settings);
	if (optind == argc && !strcmp(settings->dialect.path, "-"))
		errx(2, "the table comes from standard input, so give the queries as arguments");
}

static void load(struct table *table, struct settings *settings)
{
	FILE *file = reader_open(&settings->dialect);
	struct farmem_options *heap = &settings->heap;

	table_survey(table, file, &settings->dialect);
	if (settings->percent)
		heap->local_bytes = table_bytes(table) * settings->percent / 100;
	if (heap->local_bytes < MIN_BUDGET)
		heap->local_bytes = MIN_BUDGET;
	table_allocate(table, settings->all_local ? NULL : heap);
	table_fill(table, file, &settings->dialect);
	fclose(file);
	if (settings->verbose)
		warnx("%zu rows take %zu bytes, of which %zu may be local", table->nr_rows,
		      table_bytes(table), table->budget ?: table_bytes(table));
}

/* If @more may follow, a blank line ends the answer. */
static bool answer(struct table *table, const char *text, bool more, bool verbose)
{
	struct query query;
	bool sound = query_parse(&query, table, text);
	size_t scanned = sound ? query_run(&query, table) : 0;

	query_free(&query);
	if (more)
		putchar('\n');
	if (fflush(stdout) || ferror(stdout))
		err(1, "cannot write the answer");
	if (sound && verbose)
		warnx("scanned %zu rows here and %zu at the store", table->nr_rows - scanned,
		      scanned);
	return sound;
}

static bool answer_input(struct table *table, bool verbose)
{
	bool sound = true;
	char *line = NULL;
	size_t room = 0;

	if (isatty(STDIN_FILENO))
		warnx("type a query on each line, and Ctrl-D to end");
	while (getline(&line, &room, stdin) > 0)
		if (line[strspn(line, " \t\r\n")])
			sound &= answer(table, line, true, verbose);
	free(line);
	return sound;
}

int main(int argc, char **argv)
{
	struct settings settings = { .heap.size = sizeof(settings.heap) };
	struct table table = { 0 };
	bool sound = true;

	parse_arguments(argc, argv, &settings);
	load(&table, &settings);
	if (optind == argc)
		sound = answer_input(&table, settings.verbose);
	for (int i = optind; i < argc; i++)
		sound &= answer(&table, argv[i], i + 1 < argc, settings.verbose);
	table_free(&table);
	return !sound;
}
