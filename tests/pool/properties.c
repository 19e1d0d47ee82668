// SPDX-License-Identifier: GPL-2.0
/* What must hold for any input to farmemd's parsers. */
#include "properties.h"

#include <assert.h>
#include <ctype.h>
#include <stdlib.h>
#include <string.h>

#include "common/protocol/address.h"
#include "common/protocol/message.h"

static void check_accepted(const union wire_message *message, const void *bytes, size_t size)
{
	static const struct keyfile key = { .size = KEYFILE_MIN_BYTES };
	static const struct wire_handshake handshake;
	enum wire_type type = message_type(message);

	assert(type % 2 && message_length(message) == wire_length(type));
	assert(message_length(message) <= size && !memcmp(message, bytes, wire_length(type)));
	if (type == WIRE_LOGIN) {
		assert(le32toh(message->login.queues) >= WIRE_MIN_QUEUES);
		assert(memchr(message->login.name, 0, WIRE_NAME_LEN));
		for (const char *c = message->login.name; *c; c++)
			assert(isprint((unsigned char)*c));
	}
	if (type == WIRE_JOIN)
		assert(le32toh(message->join.queue) < WIRE_MAX_QUEUES);
	if (type == WIRE_LOGIN || type == WIRE_JOIN)
		assert(!message_is_genuine(message, &key, &handshake));
}

bool check_message(const void *bytes, size_t size, bool padded)
{
	/* Exactly as long as the input, so that the sanitizer sees a read past its end. */
	void *copy = malloc(size ?: 1);
	union wire_message message;
	enum wire_code code;

	assert(copy);
	memcpy(copy, bytes, size);
	code = message_parse(copy, size, padded, &message);
	free(copy);

	if (code == WIRE_OK) {
		assert(padded || message_length(&message) == size);
		check_accepted(&message, bytes, size);
	} else if (code == WIRE_UNSUPPORTED) {
		assert(!wire_length(message_type(&message)));
	} else {
		assert(code == WIRE_MALFORMED || code == WIRE_BAD_VERSION);
	}
	return code == WIRE_OK;
}

bool check_address(const void *bytes, size_t size)
{
	char *text = strndup(size ? bytes : "", size);
	struct address address, again;
	const char *problem;

	assert(text);
	problem = address_parse(text, &address);
	free(text);
	if (problem)
		return false;
	problem = address_parse(address.name, &again);
	assert(!problem && !memcmp(&address.name, &again.name, sizeof(address.name)));
	assert(address.port && address.port == again.port && !strcmp(address.host, again.host));
	return true;
}
