// SPDX-License-Identifier: GPL-2.0
/* Reading what `farmemctl record` has written. */
#include <string.h>

#include "loader/base/report.h"
#include "loader/trace/codec.h"
#include "loader/trace/timeline.h"

struct reader {
	struct timeline timeline;
	uint64_t block_offset;
	uint64_t dropped;
	bool has_ended;
	struct block block;
};

static int fail_damaged(const struct reader *reader)
{
	return fail("it is damaged in the block at byte %lu; record it again, or keep what comes "
		    "before with head -c %lu",
		    reader->block_offset, reader->block_offset);
}

static void end(struct trace *trace, bool is_whole)
{
	struct reader *reader = trace->reader;
	char *cut __free =
		format_text("it was cut short after %.1f s", (double)reader->timeline.now_ns / 1e9);
	char *dropped __free =
		format_text("%lu events were dropped as it was recorded", reader->dropped);

	reader->has_ended = true;
	free(trace->caveat);
	trace->caveat = NULL;
	if (!is_whole)
		list_append(&trace->caveat, cut);
	if (reader->dropped)
		list_append(&trace->caveat, dropped);
}

/* Returns 1, or 0 if the file ends before the block does. */
static int read_block(struct trace *trace)
{
	struct reader *reader = trace->reader;
	struct block *block = &reader->block;
	ssize_t size;

	reader->block_offset = trace->input.offset;
	block_reset(block);
	size = input_read(&trace->input, &block->header, sizeof(block->header));
	if (size != sizeof(block->header))
		return size < 0 ? -1 : 0;
	if (!block->header.size || block->header.size > MAX_BLOCK_BYTES)
		return fail_damaged(reader);
	size = input_read(&trace->input, block->bytes, block->header.size);
	if (size != block->header.size)
		return size < 0 ? -1 : 0;
	return block_crc(block) == block->header.crc ? 1 : fail_damaged(reader);
}

static int take_end(struct trace *trace)
{
	const struct reader *reader = trace->reader;
	char more;
	ssize_t size = input_read(&trace->input, &more, sizeof(more));

	if (size < 0)
		return -1;
	if (size || reader->block.next < reader->block.header.size)
		return fail("it goes on after its end, at byte %lu; recordings cannot be joined",
			    trace->input.offset - size);
	end(trace, true);
	return 0;
}

static int read_event(struct trace *trace)
{
	struct reader *reader = trace->reader;
	struct farmem_event event;
	int got = reader->block.next < reader->block.header.size ? 1 : read_block(trace);

	if (!got)
		end(trace, false);
	if (got <= 0)
		return got;
	if (!block_decode(&reader->block, &event))
		return fail_damaged(reader);
	switch (event.type) {
	case TRACE_END:
		return take_end(trace);
	case TRACE_DROPPED:
		reader->dropped += event.address;
		return 0;
	case FARMEM_EVENT_MAPPING:
		mappings_add(&trace->mappings, event.pid, &event.mapping);
		return 0;
	default:
		return timeline_add(&reader->timeline, &event);
	}
}

static int recorded_read(struct trace *trace, struct event *events, int most)
{
	struct reader *reader = trace->reader;
	int nr = 0;

	while (nr < most) {
		if (timeline_take(&reader->timeline, &events[nr], reader->has_ended))
			nr++;
		else if (reader->has_ended)
			break;
		else if (read_event(trace))
			return -1;
	}
	return nr;
}

static void recorded_rewind(struct trace *trace)
{
	struct reader *reader = trace->reader;

	trace->input.offset = sizeof(struct trace_header);
	timeline_clear(&reader->timeline);
	block_reset(&reader->block);
	reader->dropped = 0;
	reader->has_ended = false;
}

static int recorded_open(struct trace *trace)
{
	struct trace_header header;
	ssize_t size = input_read(&trace->input, &header, sizeof(header));

	if (size != sizeof(header))
		return size < 0 ? -1 : fail("it was cut short within its header; record it again");
	if (memcmp(header.magic, TRACE_MAGIC, sizeof(header.magic)) != 0)
		return fail("it is neither text nor a recording; copy a recording as binary");
	if (header.version != TRACE_VERSION)
		return fail(
			"its format is version %u, and this farmemctl reads version %d; use the "
			"release that recorded it, or a later one",
			header.version, TRACE_VERSION);
	trace->reader = allocated(calloc(1, sizeof(struct reader)));
	return 0;
}

static void recorded_close(struct trace *trace)
{
	struct reader *reader = trace->reader;

	timeline_clear(&reader->timeline);
	free(reader);
}

const struct trace_format recorded_format = {
	.is_timed = true,
	.open = recorded_open,
	.rewind = recorded_rewind,
	.read = recorded_read,
	.close = recorded_close,
};
