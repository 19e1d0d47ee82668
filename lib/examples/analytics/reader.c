// SPDX-License-Identifier: MIT
/* iconv decodes the file, and libcsv splits it. */
#include "reader.h"

#include <csv.h>
#include <errno.h>
#include <iconv.h>

#include "util.h"

#define CHUNK_BYTES 65536

struct reader {
	struct dialect *dialect;
	row_handler *handle;
	void *context;
	struct csv_parser parser;
	size_t line, inner_lines; /* where this row starts, and the line ends in its cells */
	bool after_return;

	/* The row so far. */
	struct cell *cells;
	char *text;
	size_t nr_cells, cell_room, text_size, text_room;

	char raw[CHUNK_BYTES], decoded[4 * CHUNK_BYTES + 1];
};

/* How well a separator fits the start of a file. */
struct fit {
	size_t width; /* of the first row that is not blank */
	size_t rows; /* of that width */
	size_t cells, bytes; /* of this row */
};

static FILE *copy_of(FILE *file, const char *path)
{
	FILE *copy = tmpfile();
	char bytes[BUFSIZ];

	while (copy && !feof(file) && !ferror(file) && !ferror(copy))
		fwrite(bytes, 1, fread(bytes, 1, sizeof(bytes), file), copy);
	if (!copy || ferror(file) || ferror(copy) || fflush(copy))
		err(1, "cannot copy %s to a temporary file", path);
	return copy;
}

FILE *reader_open(const struct dialect *dialect)
{
	FILE *file, *copy;

	if (!strcmp(dialect->path, "-"))
		return copy_of(stdin, "standard input");
	file = fopen(dialect->path, "rb");
	if (!file)
		err(1, "cannot open %s", dialect->path);
	if (!ftell(file))
		return file;
	copy = copy_of(file, dialect->path);
	fclose(file);
	return copy;
}

static void fit_cell(void *text, size_t size, void *context)
{
	struct fit *fit = context;

	(void)text;
	fit->cells++;
	fit->bytes += size;
}

static void fit_row(int end, void *context)
{
	struct fit *fit = context;

	(void)end;
	if (fit->bytes && !fit->width)
		fit->width = fit->cells;
	fit->rows += fit->cells == fit->width;
	fit->cells = fit->bytes = 0;
}

/* The one that splits the header, and the most rows alike. A comma is the likeliest to be text. */
static char guess_separator(const char *text, size_t size)
{
	struct fit best = { 0 };
	char guess = ',';

	for (const char *separator = "\t;|,"; *separator; separator++) {
		struct csv_parser parser;
		struct fit fit = { 0 };

		csv_init(&parser, 0);
		csv_set_delim(&parser, *separator);
		csv_parse(&parser, text, size, fit_cell, fit_row, &fit);
		csv_fini(&parser, fit_cell, fit_row, &fit);
		csv_free(&parser);
		if (fit.width > 1 &&
		    (fit.rows > best.rows || (fit.rows == best.rows && fit.width > best.width))) {
			best = fit;
			guess = *separator;
		}
	}
	return guess;
}

static void end_cell(void *cell, size_t size, void *context)
{
	struct reader *reader = context;
	const char *text = cell;

	reader->text = with_room(reader->text, &reader->text_room, reader->text_size + size + 1, 1);
	reader->cells = with_room(reader->cells, &reader->cell_room, reader->nr_cells + 1,
				  sizeof(*reader->cells));
	memcpy(reader->text + reader->text_size, text, size + 1);
	reader->text_size += size + 1;
	reader->cells[reader->nr_cells++].size = size;
	for (size_t i = 0; i < size; i++) {
		if (!text[i])
			errx(1,
			     "%s:%zu: this is not text; if it is UTF-16, give --encoding UTF-16LE",
			     reader->dialect->path, reader->line);
		reader->inner_lines += text[i] == '\n' || (text[i] == '\r' && text[i + 1] != '\n');
	}
}

static void end_row(int end, void *context)
{
	struct reader *reader = context;
	struct row row = { reader->cells, reader->nr_cells, reader->line };
	bool ends_nothing = end == '\n' && reader->after_return && !row.nr_cells;

	reader->after_return = end == '\r';
	if (ends_nothing)
		return;
	for (size_t i = 0, at = 0; i < row.nr_cells; at += reader->cells[i++].size + 1)
		reader->cells[i].text = reader->text + at;
	reader->handle(reader->context, &row);
	reader->line += 1 + reader->inner_lines;
	reader->nr_cells = reader->text_size = reader->inner_lines = 0;
}

/* A stray quote inside quotes could swallow rows, so it is refused. One as in 5" nail is text. */
static void parse(struct reader *reader, const char *text, const char *end)
{
	struct csv_parser *parser = &reader->parser;

	while ((text += csv_parse(parser, text, end - text, end_cell, end_row, reader)) < end) {
		if (csv_error(parser) != CSV_EPARSE)
			errx(1, "out of memory");
		if (parser->quoted)
			errx(1,
			     "%s:%zu: a quoted cell goes on after its quotes; close them before "
			     "the separator, and write a quote inside them as \"\"",
			     reader->dialect->path, reader->line);
		csv_set_opts(parser, csv_get_opts(parser) & ~CSV_STRICT);
		text += csv_parse(parser, text, 1, end_cell, end_row, reader);
		csv_set_opts(parser, csv_get_opts(parser) | CSV_STRICT);
	}
}

static const char *skip_line(struct reader *reader, const char *text)
{
	text += strcspn(text, "\r\n");
	if (!*text)
		errx(1, "%s: there is no header below line %zu, in the first %d bytes",
		     reader->dialect->path, reader->line, CHUNK_BYTES);
	reader->line++;
	return text + (strncmp(text, "\r\n", 2) ? 1 : 2);
}

/* Passes what lies above the header, which may be Excel's line that names the separator. */
static const char *start_table(struct reader *reader, const char *text, const char *end)
{
	struct dialect *dialect = reader->dialect;

	if (!strncmp(text, "sep=", 4) && text[4] && (text[5] == '\r' || text[5] == '\n')) {
		dialect->separator = dialect->separator ?: text[4];
		text = skip_line(reader, text);
	}
	while (reader->line <= dialect->skip)
		text = skip_line(reader, text);
	dialect->separator = dialect->separator ?: guess_separator(text, end - text);
	csv_set_delim(&reader->parser, dialect->separator);
	return text;
}

/* Leaves the file after its byte order mark. */
static const char *find_encoding(FILE *file, const struct dialect *dialect)
{
	static const struct {
		const char *mark, *encoding;
	} marks[] = {
		{ "\xef\xbb\xbf", "UTF-8" },
		{ "\xff\xfe", "UTF-16LE" },
		{ "\xfe\xff", "UTF-16BE" },
	};

	for (size_t i = 0; i < sizeof(marks) / sizeof(*marks); i++) {
		size_t size = strlen(marks[i].mark);
		char start[3];

		if (!fseek(file, 0, SEEK_SET) && fread(start, size, 1, file) &&
		    !memcmp(start, marks[i].mark, size))
			return marks[i].encoding;
	}
	if (fseek(file, 0, SEEK_SET))
		err(1, "cannot read %s", dialect->path);
	return dialect->encoding ?: "UTF-8";
}

static void decode(struct reader *reader, FILE *file)
{
	const char *encoding = find_encoding(file, reader->dialect);
	iconv_t decoder = iconv_open("UTF-8", encoding);
	size_t left = 0; /* of a character that the last chunk cut */
	bool invalid = false;

	if (decoder == (iconv_t)-1)
		errx(2, "there is no encoding '%s'; iconv --list names them", encoding);
	for (bool first = true; !invalid && !feof(file); first = false) {
		char *raw = reader->raw, *end = reader->decoded;
		size_t room = sizeof(reader->decoded) - 1;

		left += fread(raw + left, 1, sizeof(reader->raw) - left, file);
		if (ferror(file))
			err(1, "cannot read %s", reader->dialect->path);
		invalid = iconv(decoder, &raw, &left, &end, &room) == (size_t)-1 && errno == EILSEQ;
		memmove(reader->raw, raw, left);
		*end = '\0';
		parse(reader, first ? start_table(reader, reader->decoded, end) : reader->decoded,
		      end);
	}
	if (left)
		errx(1, "%s:%zu: this is not %s; name the encoding, as in --encoding windows-1252",
		     reader->dialect->path, reader->line, encoding);
	iconv_close(decoder);
}

void reader_run(FILE *file, struct dialect *dialect, row_handler *handle, void *context)
{
	struct reader *reader = zeroed(1, sizeof(*reader));

	reader->dialect = dialect;
	reader->handle = handle;
	reader->context = context;
	reader->line = 1;
	csv_init(&reader->parser, CSV_STRICT | CSV_STRICT_FINI | CSV_REPALL_NL | CSV_APPEND_NULL);
	csv_set_blk_size(&reader->parser, CHUNK_BYTES);
	decode(reader, file);
	if (csv_fini(&reader->parser, end_cell, end_row, reader))
		errx(1, "%s:%zu: a quote that opens in this row never closes", dialect->path,
		     reader->line);
	csv_free(&reader->parser);
	free(reader->cells);
	free(reader->text);
	free(reader);
}
