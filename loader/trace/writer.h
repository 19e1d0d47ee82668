/* SPDX-License-Identifier: GPL-2.0 */
/* Writes a recorded trace, so that whatever has been written at any moment can be read. */
#ifndef FARMEMCTL_WRITER_H
#define FARMEMCTL_WRITER_H

#include "loader/trace/codec.h"
#include "loader/trace/mappings.h"

struct writer {
	int fd;
	uint64_t size; /* of the whole blocks that have been written, and the header */
	uint64_t written_ns; /* the time of the last event in those */
	uint64_t added_ns;
	struct mappings mappings;
	struct block block;
};

/* These return 0, or -1 with errno set. writer_free() is due even then; it leaves @fd open. */
int writer_begin(struct writer *writer, int fd);
int writer_add(struct writer *writer, const struct farmem_event *event);
int writer_flush(struct writer *writer);
int writer_end(struct writer *writer, uint64_t time_ns);
void writer_free(struct writer *writer);

#endif
