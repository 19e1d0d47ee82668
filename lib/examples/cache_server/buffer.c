// SPDX-License-Identifier: MIT
/* Bytes that grow. */
#include <stdlib.h>
#include <string.h>

#include "cache_server.h"

#define LEAST_ROOM 256

bool buffer_reserve(struct buffer *buffer, size_t more)
{
	size_t room = buffer->size + buffer->size / 2 + more + LEAST_ROOM;
	char *bytes;

	if (buffer->failed || more <= buffer->room - buffer->size)
		return !buffer->failed;
	bytes = realloc(buffer->bytes, room);
	if (bytes)
		*buffer = (struct buffer){ bytes, buffer->size, room, false };
	else
		buffer->failed = true;
	return bytes;
}

void buffer_add(struct buffer *buffer, const void *bytes, size_t size)
{
	if (!size || !buffer_reserve(buffer, size))
		return;
	memcpy(buffer->bytes + buffer->size, bytes, size);
	buffer->size += size;
}

void buffer_add_string(struct buffer *buffer, const char *string)
{
	buffer_add(buffer, string, strlen(string));
}

/* After a space. printf() would take longer than a lookup does. */
void buffer_add_number(struct buffer *buffer, uint64_t number)
{
	char digits[21], *end = digits + sizeof(digits), *first = end;

	do
		*--first = '0' + number % 10;
	while (number /= 10);
	*--first = ' ';
	buffer_add(buffer, first, end - first);
}

void buffer_free(struct buffer *buffer)
{
	free(buffer->bytes);
	*buffer = (struct buffer){ 0 };
}
