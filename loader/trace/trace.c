// SPDX-License-Identifier: GPL-2.0
#include "loader/trace/trace.h"

#include <string.h>

#include "loader/base/report.h"
#include "loader/trace/codec.h"

static const struct {
	const char *magic;
	const char *remedy;
} strangers[] = {
	{ "\x1f\x8b", "it is compressed; use zcat, and give - as the trace" },
	{ "\x28\xb5\x2f\xfd", "it is compressed; use zstdcat, and give - as the trace" },
	{ "\xfd\x37zXZ", "it is compressed; use xzcat, and give - as the trace" },
	{ "PK\x03\x04", "it is a zip file or a spreadsheet; save it as CSV" },
	{ "\177ELF", "it is a program or a policy; give the trace first" },
};

static int fail_to_read(const struct trace *trace)
{
	return fail("cannot read the trace %s: %s", trace->name, failure());
}

static int choose_format(struct trace *trace)
{
	char start[16] = "";

	if (input_read(&trace->input, start, sizeof(start)) < 0)
		return -1;
	for (size_t i = 0; i < ARRAY_SIZE(strangers); i++)
		if (!strncmp(start, strangers[i].magic, strlen(strangers[i].magic)))
			return fail("%s", strangers[i].remedy);
	/* No text begins with this byte. */
	trace->format = *start == *TRACE_MAGIC ? &recorded_format : &text_format;
	trace->input.offset = 0;
	return 0;
}

int trace_open(struct trace *trace, const char *path)
{
	*trace = (struct trace){ .name = strcmp(path, "-") ? path : "on standard input" };
	if (input_open(&trace->input, path) || choose_format(trace) || trace->format->open(trace))
		return fail_to_read(trace);
	return 0;
}

void trace_close(struct trace *trace)
{
	if (trace->reader)
		trace->format->close(trace);
	if (trace->name)
		input_close(&trace->input);
	mappings_free(&trace->mappings);
	free(trace->caveat);
}

int trace_replay(struct trace *trace, int (*take)(void *context, const struct event *, int nr),
		 void *context)
{
	struct event events[TRACE_BATCH];
	int nr;

	trace->format->rewind(trace);
	while ((nr = trace->format->read(trace, events, TRACE_BATCH)) > 0)
		if (take(context, events, nr))
			return -1;
	return nr ? fail_to_read(trace) : 0;
}
