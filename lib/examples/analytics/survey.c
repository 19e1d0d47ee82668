// SPDX-License-Identifier: MIT
/* The first pass: the header, the shape of each row, and the kind of each column. */
#include <math.h>

#include "load.h"
#include "number.h"
#include "util.h"

/* A dictionary is in ordinary memory, so a column with more than this is kept as text. */
#define MAX_WORDS 16384
#define MAX_WORD_BYTES (256U << 10)

static const char marks[] = { '.', ',' };

/* A cell to show in a message. */
struct witness {
	size_t line;
	char text[40];
};

/* A column as numbers, with one of the decimal marks. */
struct reading {
	struct witness misfit; /* the first cell that is no number */
	double min, max;
	int decimals;
	size_t count;
};

struct findings {
	struct reading readings[sizeof(marks)];
	struct witness marked; /* the first number with a point or a comma */
	struct witness missing; /* the first word for a missing number */
	size_t text_bytes;
	bool too_many_words;
};

struct survey {
	struct table *table;
	const struct dialect *dialect;
	struct findings *findings;
	size_t nr_needed; /* cells in a row: up to the last column that has a name */
	size_t nr_blank, first_blank;
	size_t totals_line; /* the last row's, if that calls itself a total */
};

bool row_is_blank(const struct row *row)
{
	for (size_t i = 0; i < row->nr_cells; i++)
		if (row->cells[i].size)
			return false;
	return true;
}

static void take_header(struct survey *survey, const struct row *row)
{
	struct table *table = survey->table;

	table->header_line = row->line;
	table->nr_columns = row->nr_cells;
	table->columns = zeroed(row->nr_cells, sizeof(*table->columns));
	survey->findings = zeroed(row->nr_cells, sizeof(*survey->findings));
	for (size_t i = 0; i < row->nr_cells; i++) {
		table->columns[i].name = must(strdup(row->cells[i].text));
		if (row->cells[i].size)
			survey->nr_needed = i + 1;
	}
}

/* Empty cells past the header's are harmless. Any other mismatch may have shifted the row. */
static void check_shape(const struct survey *survey, const struct row *row)
{
	const struct table *table = survey->table;
	size_t used = row->nr_cells;

	while (used > table->nr_columns && !row->cells[used - 1].size)
		used--;
	if (used < survey->nr_needed || used > table->nr_columns)
		errx(1,
		     "%s:%zu: the row has %zu cell%s, and the header on line %zu has %zu; mend "
		     "the row, or give --skip or --separator if the header was misread",
		     survey->dialect->path, row->line, used, used == 1 ? "" : "s",
		     table->header_line, table->nr_columns);
}

static void call_witness(struct witness *witness, size_t line, const char *text)
{
	size_t size = strnlen(text, sizeof(witness->text) - 1);

	if (witness->line)
		return;
	while ((text[size] & 0xc0) == 0x80) /* inside a character */
		size--;
	witness->line = line;
	memcpy(witness->text, text, size);
}

static void note_number(struct findings *findings, size_t mark, size_t line, const char *text)
{
	struct reading *reading = &findings->readings[mark];
	struct number number;
	double value;

	if (!number_parse(text, marks[mark], &number)) {
		call_witness(number_is_missing(text) ? &findings->missing : &reading->misfit, line,
			     text);
		return;
	}
	value = number_scaled(&number, 0);
	if (!reading->count || value < reading->min)
		reading->min = value;
	if (!reading->count++ || value > reading->max)
		reading->max = value;
	if (number.decimals > reading->decimals)
		reading->decimals = number.decimals;
	if (!findings->marked.line && strpbrk(text, ".,"))
		call_witness(&findings->marked, line, text);
}

/* The words are gathered for every column, since its last cell may be the first that is text. */
static void note_cell(struct column *column, struct findings *findings, size_t line,
		      const struct cell *cell)
{
	findings->text_bytes += cell->size;
	for (size_t mark = 0; mark < sizeof(marks); mark++)
		if (!findings->readings[mark].misfit.line)
			note_number(findings, mark, line, cell->text);
	if (findings->too_many_words)
		return;
	dictionary_number(&column->words, cell->text, cell->size);
	if (column->words.count > MAX_WORDS || column->words.size > MAX_WORD_BYTES) {
		findings->too_many_words = true;
		dictionary_clear(&column->words);
	}
}

static bool calls_itself_total(const struct row *row)
{
	const struct cell *cell = row->cells;

	while (!cell->size)
		cell++;
	return !strncasecmp(cell->text, "total", 5) || !strcasecmp(cell->text, "grand total") ||
	       !strcasecmp(cell->text, "sum");
}

static void survey_row(void *context, const struct row *row)
{
	struct survey *survey = context;
	struct table *table = survey->table;

	if (row_is_blank(row)) {
		if (!survey->nr_blank++)
			survey->first_blank = row->line;
	} else if (!table->header_line) {
		take_header(survey, row);
	} else {
		check_shape(survey, row);
		table->nr_rows++;
		survey->totals_line = calls_itself_total(row) ? row->line : 0;
		for (size_t i = 0; i < least(row->nr_cells, table->nr_columns); i++)
			if (row->cells[i].size)
				note_cell(&table->columns[i], &survey->findings[i], row->line,
					  &row->cells[i]);
	}
}

/* Returns a bit for each of the marks that some column's decimals leave no doubt of. */
static unsigned int evident_marks(const struct survey *survey)
{
	unsigned int evident = 0;

	for (size_t i = 0; i < survey->table->nr_columns; i++) {
		const struct reading *readings = survey->findings[i].readings;

		for (size_t mark = 0; mark < sizeof(marks); mark++)
			if (!readings[mark].misfit.line && readings[mark].decimals &&
			    readings[!mark].misfit.line)
				evident |= 1U << mark;
	}
	return evident;
}

/* Returns an index in marks[], or -1 if the column's numbers, such as 1,234, fit both. */
static int choose_mark(const struct findings *findings, const struct dialect *dialect,
		       unsigned int evident)
{
	size_t point_misfit = findings->readings[0].misfit.line;
	size_t comma_misfit = findings->readings[1].misfit.line;

	if (dialect->decimal)
		return dialect->decimal == ',';
	if (point_misfit || comma_misfit)
		return (comma_misfit ?: SIZE_MAX) > (point_misfit ?: SIZE_MAX);
	if (!findings->marked.line || evident == 1)
		return 0;
	if (evident == 2)
		return 1;
	return !evident && dialect->separator == ',' && !strchr(findings->marked.text, ',') ? 0 :
											      -1;
}

static void make_text(struct column *column, const struct findings *findings, size_t nr_rows,
		      const struct witness *witness, const char *fault)
{
	if (asprintf(&column->why_text, "line %zu has '%s', which %s", witness->line, witness->text,
		     fault) < 0)
		errx(1, "out of memory");
	if (findings->too_many_words) {
		column->kind = KIND_TEXT;
		column->cells.width = sizeof(uint64_t);
		column->text.width = 1;
		column->text_bytes = findings->text_bytes + nr_rows;
	} else {
		column->kind = KIND_WORD;
		column->cells.width = sizeof(code_t);
		column->nr_codes = column->words.count + 1;
		dictionary_sort(&column->words);
	}
}

static void make_numeric(struct column *column, const struct reading *reading)
{
	double min, max, factor;

	dictionary_clear(&column->words);
	column->kind = KIND_NUMBER;
	column->cells.width = sizeof(double);
	if (reading->decimals > EXACT_DIGITS)
		return;
	factor = power_of_ten(reading->decimals);
	min = round(reading->min * factor);
	max = round(reading->max * factor);
	if (fmax(-min, max) >= power_of_ten(EXACT_DIGITS))
		return;
	column->scale = reading->decimals;
	if (max - min >= MAX_CODE)
		return;
	column->kind = KIND_NARROW;
	column->cells.width = sizeof(code_t);
	column->base = min - 1;
	column->nr_codes = max - min + 2;
}

static void choose_kind(const struct survey *survey, size_t i, unsigned int evident)
{
	const struct findings *findings = &survey->findings[i];
	int mark = choose_mark(findings, survey->dialect, evident);
	const struct reading *reading = &findings->readings[mark > 0];
	struct column *column = &survey->table->columns[i];
	size_t nr_rows = survey->table->nr_rows;

	column->mark = marks[mark > 0];
	if (mark < 0)
		make_text(column, findings, nr_rows, &findings->marked,
			  "has either decimals or thousands; say --decimal . or --decimal ,");
	else if (reading->misfit.line)
		make_text(column, findings, nr_rows, &reading->misfit,
			  reading->count ? "is no number like those above it" : "is no number");
	else if (!reading->count && findings->missing.line)
		make_text(column, findings, nr_rows, &findings->missing, "is no number");
	else
		make_numeric(column, reading);
}

void table_survey(struct table *table, FILE *file, struct dialect *dialect)
{
	struct survey survey = { .table = table, .dialect = dialect };
	unsigned int evident;

	reader_run(file, dialect, survey_row, &survey);
	if (!table->header_line)
		errx(1, "%s is empty; it needs a header that names its columns", dialect->path);
	if (survey.nr_blank)
		warnx("%s:%zu: leaving out a blank line, of %zu in all", dialect->path,
		      survey.first_blank, survey.nr_blank);
	if (survey.totals_line)
		warnx("%s:%zu: this looks like a row of totals, but counts as any other; remove it",
		      dialect->path, survey.totals_line);
	evident = evident_marks(&survey);
	for (size_t i = 0; i < table->nr_columns; i++)
		choose_kind(&survey, i, evident);
	free(survey.findings);
}
