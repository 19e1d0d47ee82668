// SPDX-License-Identifier: GPL-2.0
#include "loader/trace/codec.h"

#include <string.h>
#include <zlib.h>

#include "loader/base/util.h"

#define MAX_EVENT_BYTES 512
#define NS_PER_US 1000
/* About 35 years, so that no sum of times overflows. */
#define MAX_TIME_US (1ULL << 50)

/* How a word of a bitmap is given, in two bits. */
enum word_code {
	WORD_ZERO,
	WORD_SAME, /* as that of the bitmap that it is a part of */
	WORD_LITERAL,
};

void block_reset(struct block *block)
{
	block->header = (struct block_header){ 0 };
	block->next = 0;
	block->is_bad = false;
	block->bases = (struct block_bases){ 0 };
}

uint32_t block_crc(const struct block *block)
{
	return crc32(0, block->bytes, block->header.size);
}

static void put_bytes(struct block *block, const void *bytes, size_t size)
{
	memcpy(block->bytes + block->header.size, bytes, size);
	block->header.size += size;
}

static void get_bytes(struct block *block, void *bytes, size_t size)
{
	block->is_bad |= size > block->header.size - block->next;
	if (block->is_bad)
		return;
	memcpy(bytes, block->bytes + block->next, size);
	block->next += size;
}

static void put_number(struct block *block, uint64_t number)
{
	for (; number >= 0x80; number >>= 7)
		block->bytes[block->header.size++] = number | 0x80;
	block->bytes[block->header.size++] = number;
}

static uint64_t get_number(struct block *block)
{
	uint64_t number = 0;

	for (int shift = 0; shift < 64 && block->next < block->header.size; shift += 7) {
		uint64_t byte = block->bytes[block->next++];

		number |= (byte & 0x7f) << shift;
		if (byte < 0x80)
			return number;
	}
	block->is_bad = true;
	return 0;
}

static void put_change(struct block *block, uint64_t *base, uint64_t value)
{
	uint64_t change = value - *base;

	put_number(block, change << 1 ^ -(change >> 63));
	*base = value;
}

static uint64_t get_change(struct block *block, uint64_t *base)
{
	uint64_t number = get_number(block);

	return *base += number >> 1 ^ -(number & 1);
}

/* @whole has all the bits that @bitmap may have, and NULL stands for all there are. */
static void put_bitmap(struct block *block, const __u64 *bitmap, const __u64 *whole)
{
	uint16_t codes = 0;

	for (int i = 0; i < FARMEM_EXTENT_WORDS; i++)
		if (bitmap[i])
			codes |=
				(bitmap[i] == (whole ? whole[i] : ~0ULL) ? WORD_SAME : WORD_LITERAL)
				<< 2 * i;
	put_bytes(block, &codes, sizeof(codes));
	for (int i = 0; i < FARMEM_EXTENT_WORDS; i++)
		if ((codes >> 2 * i & 3) == WORD_LITERAL)
			put_bytes(block, &bitmap[i], sizeof(bitmap[i]));
}

static void get_bitmap(struct block *block, __u64 *bitmap, const __u64 *whole)
{
	uint16_t codes = 0;

	get_bytes(block, &codes, sizeof(codes));
	for (int i = 0; i < FARMEM_EXTENT_WORDS; i++, codes >>= 2) {
		bitmap[i] = (codes & 3) == WORD_SAME ? ~0ULL : 0;
		if ((codes & 3) == WORD_LITERAL)
			get_bytes(block, &bitmap[i], sizeof(bitmap[i]));
		bitmap[i] &= whole ? whole[i] : ~0ULL;
		block->is_bad |= (codes & 3) > WORD_LITERAL;
	}
}

static void put_mapping(struct block *block, const struct farmem_mapping_info *mapping)
{
	size_t length = strnlen(mapping->name, sizeof(mapping->name) - 1);

	put_number(block, (mapping->end - mapping->start) / PAGE_BYTES);
	put_number(block, mapping->offset);
	put_number(block, mapping->inode);
	put_number(block, mapping->kind);
	put_number(block, mapping->flags);
	put_number(block, length);
	put_bytes(block, mapping->name, length);
}

static void get_mapping(struct block *block, uint64_t start, struct farmem_mapping_info *mapping)
{
	uint64_t length;

	*mapping = (struct farmem_mapping_info){ .start = start };
	mapping->end = start + get_number(block) * PAGE_BYTES;
	mapping->offset = get_number(block);
	mapping->inode = get_number(block);
	mapping->kind = get_number(block);
	mapping->flags = get_number(block);
	length = get_number(block);
	block->is_bad |= length >= sizeof(mapping->name);
	get_bytes(block, mapping->name, length);
}

bool block_encode(struct block *block, const struct farmem_event *event)
{
	struct block_bases *bases = &block->bases;

	if (block->header.size > MAX_BLOCK_BYTES - MAX_EVENT_BYTES)
		return false;
	put_number(block, event->type);
	put_change(block, &bases->time_us, event->time_ns / NS_PER_US);
	if (event->type == TRACE_DROPPED)
		put_number(block, event->address);
	if (event->type >= TRACE_DROPPED)
		return true;
	put_change(block, &bases->pid, event->pid);
	if (event->type != FARMEM_EVENT_EXIT)
		put_change(block, &bases->page, event->address / PAGE_BYTES);
	if (event->type == FARMEM_EVENT_FAULT) {
		put_number(block, event->address % PAGE_BYTES);
		put_change(block, &bases->tid, event->fault.tid);
		put_change(block, &bases->ip, event->fault.ip);
		put_number(block, event->fault.flags);
	} else if (event->type == FARMEM_EVENT_LOOK) {
		put_bitmap(block, event->look.pages, NULL);
		put_bitmap(block, event->look.far, event->look.pages);
		put_bitmap(block, event->look.accessed, event->look.pages);
		put_bitmap(block, event->look.dirty, event->look.accessed);
	} else if (event->type == FARMEM_EVENT_MAPPING) {
		put_mapping(block, &event->mapping);
	}
	return true;
}

bool block_decode(struct block *block, struct farmem_event *event)
{
	struct block_bases *bases = &block->bases;
	uint64_t type = get_number(block), time_us = get_change(block, &bases->time_us);

	if (!type || type > TRACE_END || time_us > MAX_TIME_US)
		return false;
	event->type = type;
	event->time_ns = time_us * NS_PER_US;
	event->address = type == TRACE_DROPPED ? get_number(block) : 0;
	if (type >= TRACE_DROPPED)
		return !block->is_bad;
	event->pid = get_change(block, &bases->pid);
	if (type != FARMEM_EVENT_EXIT)
		event->address = get_change(block, &bases->page) * PAGE_BYTES;
	if (type == FARMEM_EVENT_FAULT) {
		event->address += get_number(block) % PAGE_BYTES;
		event->fault.tid = get_change(block, &bases->tid);
		event->fault.ip = get_change(block, &bases->ip);
		event->fault.flags = get_number(block);
	} else if (type == FARMEM_EVENT_LOOK) {
		block->is_bad |= bases->page % FARMEM_EXTENT_PAGES != 0;
		get_bitmap(block, event->look.pages, NULL);
		get_bitmap(block, event->look.far, event->look.pages);
		get_bitmap(block, event->look.accessed, event->look.pages);
		get_bitmap(block, event->look.dirty, event->look.accessed);
	} else if (type == FARMEM_EVENT_MAPPING) {
		get_mapping(block, event->address, &event->mapping);
	}
	return !block->is_bad;
}
