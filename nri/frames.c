// SPDX-License-Identifier: GPL-2.0
#include "nri/frames.h"

#include <endian.h>
#include <string.h>
#include <sys/param.h>

#include "loader/base/report.h"

struct frame_header {
	uint32_t channel, size;
};

struct message_header {
	uint32_t size, stream;
	uint8_t type, flags;
} __attribute__((packed));

void buffer_append(struct buffer *buffer, const void *bytes, size_t size)
{
	if (!size)
		return;
	buffer->bytes = allocated(realloc(buffer->bytes, buffer->size + size));
	memcpy(buffer->bytes + buffer->size, bytes, size);
	buffer->size += size;
}

void buffer_clear(struct buffer *buffer)
{
	free(buffer->bytes);
	*buffer = (struct buffer){ 0 };
}

/* These two take from 1 to @size bytes and return how many, or else -1. */
static ssize_t take_frame_header(struct frame_parser *parser, const uint8_t *bytes, size_t size)
{
	size_t taken = MIN(size, FRAME_HEADER_BYTES - parser->header.size);
	struct frame_header header;

	buffer_append(&parser->header, bytes, taken);
	if (parser->header.size < FRAME_HEADER_BYTES)
		return (ssize_t)taken;
	memcpy(&header, parser->header.bytes, sizeof(header));
	buffer_clear(&parser->header);
	parser->channel = be32toh(header.channel);
	parser->left = be32toh(header.size);
	if (parser->channel != CHANNEL_PLUGIN && parser->channel != CHANNEL_RUNTIME)
		return fail("a frame is for the unknown channel %u", parser->channel);
	return (ssize_t)taken;
}

static ssize_t take_message(struct frame_parser *parser, const uint8_t *bytes, size_t size,
			    int (*handle)(const struct message *, void *), void *context)
{
	struct buffer *partial = &parser->partial[parser->channel - CHANNEL_PLUGIN];
	struct message_header header = { 0 };
	struct message message;
	size_t taken;

	if (partial->size >= sizeof(header))
		memcpy(&header, partial->bytes, sizeof(header));
	taken = MIN(MIN(size, parser->left), sizeof(header) + be32toh(header.size) - partial->size);
	buffer_append(partial, bytes, taken);
	parser->left -= taken;
	if (partial->size < sizeof(header))
		return (ssize_t)taken;

	memcpy(&header, partial->bytes, sizeof(header));
	message = (struct message){ parser->channel, be32toh(header.stream), header.type,
				    partial->bytes + sizeof(header), be32toh(header.size) };
	if (message.size > MAX_MESSAGE_BYTES)
		return fail("a message has %zu bytes, and the limit is %d", message.size,
			    MAX_MESSAGE_BYTES);
	if (partial->size < sizeof(header) + message.size)
		return (ssize_t)taken;
	if (handle(&message, context))
		return -1;
	buffer_clear(partial);
	return (ssize_t)taken;
}

int frames_parse(struct frame_parser *parser, const uint8_t *bytes, size_t size,
		 int (*handle)(const struct message *message, void *context), void *context)
{
	while (size) {
		ssize_t taken = parser->left ? take_message(parser, bytes, size, handle, context) :
					       take_frame_header(parser, bytes, size);

		if (taken < 0)
			return -1;
		bytes += taken;
		size -= taken;
	}
	return 0;
}

bool frames_are_incomplete(const struct frame_parser *parser)
{
	return parser->header.size || parser->left || parser->partial[0].size ||
	       parser->partial[1].size;
}

void frames_reset(struct frame_parser *parser)
{
	buffer_clear(&parser->header);
	for (size_t i = 0; i < ARRAY_SIZE(parser->partial); i++)
		buffer_clear(&parser->partial[i]);
	parser->left = 0;
}

void frames_encode(const struct message *message, struct buffer *out)
{
	const struct message_header header = { htobe32(message->size), htobe32(message->stream),
					       message->type, 0 };
	struct buffer whole = { 0 };

	buffer_append(&whole, &header, sizeof(header));
	buffer_append(&whole, message->bytes, message->size);
	for (size_t done = 0; done < whole.size; done += MAX_SENT_FRAME_BYTES) {
		size_t size = MIN(whole.size - done, MAX_SENT_FRAME_BYTES);
		const struct frame_header frame = { htobe32(message->channel), htobe32(size) };

		buffer_append(out, &frame, sizeof(frame));
		buffer_append(out, whole.bytes + done, size);
	}
	buffer_clear(&whole);
}
