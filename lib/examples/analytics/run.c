// SPDX-License-Identifier: MIT
/* Running a query on rows that are here, or are fetched, a piece at a time. */
#include "job.h"
#include "util.h"

#define MAX_WINDOW_BYTES (1U << 20)

/* The piece of the table that is being worked on. */
struct cursor {
	size_t first, count;
	const size_t *rows; /* in place of @first, if they are scattered */
	struct piece *pieces; /* by column, for those that the query uses */
	struct selection selection;
	char *key;
	size_t key_room;
};

/* It reads the piece when that is first asked for. */
static const struct piece *piece_of(const struct job *job, const struct cursor *cursor,
				    struct column *column)
{
	struct piece *piece = &cursor->pieces[column - job->table->columns];

	if (!piece->cells && cursor->rows)
		*piece = table_gather(job->table, column, cursor->rows, cursor->count);
	else if (!piece->cells)
		*piece = table_read(job->table, column, cursor->first, cursor->count);
	return piece;
}

static void use_column(struct job *job, struct column *column)
{
	struct piece *piece = &job->cursor->pieces[column - job->table->columns];

	job->row_bytes += piece->column ? 0 : column->cells.width;
	job->uses_text |= column->kind == KIND_TEXT;
	piece->column = column;
}

static void use_columns(struct job *job)
{
	const struct query *query = job->query;

	for (size_t i = 0; i < job->nr_inputs; i++)
		use_column(job, job->inputs[i].column);
	for (size_t k = 0; k < query->nr_keys; k++)
		use_column(job, query->keys[k]);
	for (size_t i = 0; lists_rows(query) && i < query->nr_items; i++)
		use_column(job, query->items[i].column);
}

static struct farmem_column read_input(const struct job *job, const struct cursor *cursor,
				       const struct input *input)
{
	const struct piece *piece = piece_of(job, cursor, input->column);

	if (!input->codes)
		return (struct farmem_column){ piece->cells, input->column->cells.width };
	for (size_t row = 0; row < cursor->count; row++) {
		const char *text = piece_value(piece, row).text;
		int order = text ? strcmp(text, input->text) : 0;

		input->codes[row] = text ? CODE_EQUAL + (order > 0) - (order < 0) : 0;
	}
	return (struct farmem_column){ input->codes, sizeof(code_t) };
}

static size_t number_group(struct job *job, struct cursor *cursor, size_t row)
{
	size_t size = 0;

	for (size_t k = 0; k < job->query->nr_keys; k++) {
		struct value value = piece_value(piece_of(job, cursor, job->query->keys[k]), row);
		size_t end = size + sizeof(value.number) + strlen(value.text ?: "") + 1;

		cursor->key = with_room(cursor->key, &cursor->key_room, end, 1);
		stpcpy(mempcpy(cursor->key + size, &value.number, sizeof(value.number)),
		       value.text ?: "");
		size = end;
	}
	return dictionary_number(&job->numbering, cursor->key, size);
}

static void hash_groups(struct job *job, struct cursor *cursor)
{
	struct selection *selection = &cursor->selection;

	for (size_t i = 0; i < selection->count; i++)
		selection->groups[i] = number_group(job, cursor, selection->rows[i]);
	if (job->numbering.count > UINT32_MAX)
		errx(1, "the query has more than %u groups", UINT32_MAX);
	job->plan.nr_groups = job->numbering.count;
	job->groups = with_room(job->groups, &job->group_room, job->plan.nr_groups,
				group_bytes(&job->plan));
}

static void print_rows(const struct job *job, const struct cursor *cursor)
{
	const struct query *query = job->query;

	for (size_t i = 0; i < cursor->selection.count; i++)
		for (size_t item = 0; item < query->nr_items; item++)
			print_value(query, item,
				    piece_value(piece_of(job, cursor, query->items[item].column),
						cursor->selection.rows[i]));
}

/* The other columns are not touched unless some row passes the filters. */
static void run_piece(struct job *job, struct cursor *cursor)
{
	struct farmem_column inputs[MAX_INPUTS];

	for (size_t i = 0; i < job->table->nr_columns; i++)
		cursor->pieces[i].cells = NULL;
	for (size_t i = 0; i < job->nr_filter_inputs; i++)
		inputs[i] = read_input(job, cursor, &job->inputs[i]);
	kernel_filter(&job->plan, inputs, cursor->count, &cursor->selection);
	if (!cursor->selection.count)
		return;
	job->nr_matches += cursor->selection.count;
	for (size_t i = job->nr_filter_inputs; i < job->nr_inputs; i++)
		inputs[i] = read_input(job, cursor, &job->inputs[i]);
	if (lists_rows(job->query)) {
		print_rows(job, cursor);
		return;
	}
	if (job->hashed)
		hash_groups(job, cursor);
	else
		kernel_group(&job->plan, inputs, &cursor->selection);
	kernel_add(&job->plan, inputs, &cursor->selection, job->groups);
}

static void prefetch_rows(const struct job *job, size_t first, size_t count)
{
	for (size_t i = 0; i < job->table->nr_columns; i++)
		if (job->cursor->pieces[i].column)
			table_prefetch(job->table, &job->table->columns[i], first, count);
}

/* The library follows only four arrays by itself, so this keeps a window of rows ahead in all. */
void job_read(struct job *job, size_t first, size_t count)
{
	size_t bytes = least(job->table->budget / 32, MAX_WINDOW_BYTES);
	size_t window = (bytes / PIECE_ROWS / (job->row_bytes ?: 1) ?: 1) * PIECE_ROWS;

	job->cursor->rows = NULL;
	for (size_t done = 0; done < count; done += PIECE_ROWS) {
		if (done % window == 0 && done + window < count)
			prefetch_rows(job, first + done + window,
				      least(window, count - done - window));
		job->cursor->first = first + done;
		job->cursor->count = least(count - done, PIECE_ROWS);
		run_piece(job, job->cursor);
	}
}

void job_gather(struct job *job, const size_t *rows, size_t count)
{
	job->cursor->rows = rows;
	job->cursor->count = count;
	run_piece(job, job->cursor);
}

size_t query_run(const struct query *query, struct table *table)
{
	struct cursor cursor = { .pieces = zeroed(table->nr_columns, sizeof(struct piece)) };
	struct job job = { .query = query, .table = table, .cursor = &cursor };
	size_t nr_far = table->nr_rows - table->local_rows;
	bool offloaded;

	job_plan(&job);
	use_columns(&job);
	job.group_room = job.plan.nr_groups ?: 1;
	job.groups = zeroed(job.group_room, group_bytes(&job.plan));
	print_header(query);
	job_read(&job, 0, table->local_rows);
	offloaded = nr_far && job_offload(&job);
	if (!offloaded)
		job_read(&job, table->local_rows, nr_far);
	if (!lists_rows(query))
		print_groups(&job);

	for (size_t i = 0; i < job.nr_inputs; i++)
		free(job.inputs[i].codes);
	dictionary_clear(&job.numbering);
	free(job.groups);
	free(cursor.pieces);
	free(cursor.key);
	return offloaded ? nr_far : 0;
}
