// SPDX-License-Identifier: GPL-2.0
#include "loader/trace/writer.h"

#include <string.h>

#include "loader/base/util.h"

int writer_begin(struct writer *writer, int fd)
{
	struct trace_header header = { .version = TRACE_VERSION };

	*writer = (struct writer){ .fd = fd, .size = sizeof(header) };
	memcpy(header.magic, TRACE_MAGIC, sizeof(header.magic));
	return write_all(fd, &header, sizeof(header));
}

int writer_flush(struct writer *writer)
{
	struct block *block = &writer->block;
	size_t size = sizeof(block->header) + block->header.size;

	if (!block->header.size)
		return 0;
	block->header.crc = block_crc(block);
	if (write_all(writer->fd, block, size))
		return -1;
	writer->size += size;
	writer->written_ns = writer->added_ns;
	block_reset(block);
	return 0;
}

int writer_add(struct writer *writer, const struct farmem_event *event)
{
	/* Each scan tells of every mapping. */
	if (event->type == FARMEM_EVENT_MAPPING &&
	    !mappings_add(&writer->mappings, event->pid, &event->mapping))
		return 0;
	while (!block_encode(&writer->block, event))
		if (writer_flush(writer))
			return -1;
	writer->added_ns = event->time_ns;
	return 0;
}

int writer_end(struct writer *writer, uint64_t time_ns)
{
	return writer_add(writer, &(struct farmem_event){ .type = TRACE_END, .time_ns = time_ns }) ?:
		       writer_flush(writer);
}

void writer_free(struct writer *writer)
{
	mappings_free(&writer->mappings);
}
