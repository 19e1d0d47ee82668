/* SPDX-License-Identifier: GPL-2.0 */
/* The bytes of a recorded trace. docs/simulating.md specifies them. */
#ifndef FARMEMCTL_CODEC_H
#define FARMEMCTL_CODEC_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "kernel/uapi/farmem_recording.h"

#define TRACE_MAGIC "\211farmem\n"
#define TRACE_VERSION 1
#define MAX_BLOCK_BYTES 65536

/* Two more types, which the recorder adds. The first has a count in place of an address. */
#define TRACE_DROPPED 6
#define TRACE_END 7

/* x86-64 is little-endian, as the file is. */
struct trace_header {
	char magic[8];
	uint32_t version;
};

struct block_header {
	uint32_t size;
	uint32_t crc;
};

/* The values that the next event's are relative to. */
struct block_bases {
	uint64_t time_us, pid, tid, page, ip;
};

/* The header and the bytes are as in the file. A zeroed block is empty. */
struct block {
	struct block_header header;
	unsigned char bytes[MAX_BLOCK_BYTES];
	size_t next; /* to decode */
	bool is_bad;
	struct block_bases bases;
};

/* Makes it empty, for encoding or for the next block of a file. */
void block_reset(struct block *block);

/* Returns false, and adds nothing, if the block is full. Times are cut to microseconds. */
bool block_encode(struct block *block, const struct farmem_event *event);

/* Returns false if the bytes are not an event. There is one as long as @next < @header.size. */
bool block_decode(struct block *block, struct farmem_event *event);

uint32_t block_crc(const struct block *block);

#endif
