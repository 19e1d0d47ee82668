// SPDX-License-Identifier: GPL-2.0 OR MIT
#include "address.h"

#include <ctype.h>
#include <netdb.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "wire.h"

static const char *parse_port(const char *text, uint16_t *port)
{
	unsigned long number;

	*port = WIRE_PORT;
	if (!*text)
		return NULL;
	if (*text++ != ':')
		return "only :PORT may follow the brackets";
	number = strtoul(text, NULL, 10);
	if (text[strspn(text, "0123456789")] || number < 1 || number > UINT16_MAX)
		return "the port must be a number from 1 to 65535";
	*port = number;
	return NULL;
}

const char *address_parse(const char *text, struct address *address)
{
	const char *end = strchrnul(text, ':'), *rest = end, *problem;
	char host[sizeof(address->host)] = "";

	if (*text == '[') {
		end = strchr(++text, ']');
		if (!end)
			return "the closing bracket is missing";
		rest = end + 1;
	} else if (*end && strchr(end + 1, ':')) {
		end = strchr(text, 0);
		rest = end;
	}
	if (end == text)
		return "the host is missing";
	if ((size_t)(end - text) >= sizeof(host))
		return "the host's name is too long";
	memcpy(host, text, end - text);
	for (const char *c = host; *c; c++)
		if (!isalnum((unsigned char)*c) && !strchr(".-_:%", *c))
			return "the host is neither a name nor an address";

	memset(address, 0, sizeof(*address));
	memcpy(address->host, host, sizeof(host));
	problem = parse_port(rest, &address->port);
	snprintf(address->name, sizeof(address->name), strchr(host, ':') ? "[%s]:%u" : "%s:%u",
		 host, address->port);
	return problem;
}

const char *address_resolve(struct address *address)
{
	struct addrinfo hints = { .ai_socktype = SOCK_STREAM, .ai_flags = AI_NUMERICSERV }, *found;
	char port[sizeof("65535")];
	int err;

	snprintf(port, sizeof(port), "%u", address->port);
	err = getaddrinfo(address->host, port, &hints, &found);
	if (err)
		return gai_strerror(err);
	memcpy(&address->socket, found->ai_addr, found->ai_addrlen);
	freeaddrinfo(found);
	return NULL;
}

bool address_is_wildcard(const struct address *address)
{
	if (address->socket.any.sa_family == AF_INET)
		return address->socket.in.sin_addr.s_addr == htonl(INADDR_ANY);
	return IN6_IS_ADDR_UNSPECIFIED(&address->socket.in6.sin6_addr);
}
