/* SPDX-License-Identifier: GPL-2.0 */
/*
 * NRI's framing. The socket carries frames, each of which belongs to one of two channels. A
 * channel's frames, end to end, are a stream of ttrpc messages. Numbers are big-endian.
 *
 *	frame		channel:4 size:4 bytes
 *	message		size:4 stream:4 type:1 flags:1 bytes
 */
#ifndef FARMEM_NRI_FRAMES_H
#define FARMEM_NRI_FRAMES_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define FRAME_HEADER_BYTES 8
#define MAX_MESSAGE_BYTES (4 << 20) /* ttrpc's own limit */

/* The runtime gives up on a frame that is larger than its reader's buffer. */
#define MAX_SENT_FRAME_BYTES 4096

enum channel {
	CHANNEL_PLUGIN = 1, /* the runtime's requests, and our responses */
	CHANNEL_RUNTIME = 2, /* the reverse */
};

enum message_type {
	MESSAGE_REQUEST = 1,
	MESSAGE_RESPONSE = 2,
};

struct message {
	enum channel channel;
	uint32_t stream; /* a response has its request's */
	uint8_t type;
	const uint8_t *bytes;
	size_t size;
};

/* All zeros is an empty one. @bytes is the owner's to free. */
struct buffer {
	uint8_t *bytes;
	size_t size;
};

/* All zeros to begin with. */
struct frame_parser {
	struct buffer header; /* of a frame, while it is incomplete */
	enum channel channel;
	uint32_t left; /* of that frame */
	struct buffer partial[2]; /* each channel's incomplete message */
};

void buffer_append(struct buffer *buffer, const void *bytes, size_t size);
void buffer_clear(struct buffer *buffer);

/*
 * Takes the next bytes from the socket, cut anywhere, and calls @handle for each message that they
 * complete. Returns 0, or -1 after its own or @handle's fail(); only a reset may follow that.
 */
int frames_parse(struct frame_parser *parser, const uint8_t *bytes, size_t size,
		 int (*handle)(const struct message *message, void *context), void *context);
bool frames_are_incomplete(const struct frame_parser *parser);
void frames_reset(struct frame_parser *parser);

/* Appends the frames that carry @message. */
void frames_encode(const struct message *message, struct buffer *out);

#endif
