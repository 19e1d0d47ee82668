/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/* HOST[:PORT], for farmemd and farmemctl. An IPv6 address takes brackets before a port. */
#ifndef FARMEMD_ADDRESS_H
#define FARMEMD_ADDRESS_H

#include <netinet/in.h>
#include <stdbool.h>
#include <stdint.h>

#define ADDRESS_NAME_LEN 128

struct address {
	char name[ADDRESS_NAME_LEN]; /* always with the port */
	char host[ADDRESS_NAME_LEN - sizeof("[]:65535")];
	uint16_t port;
	union {
		struct sockaddr any;
		struct sockaddr_in in;
		struct sockaddr_in6 in6;
	} socket;
};

/* These return NULL, or what is wrong. The second fills in @socket. */
const char *address_parse(const char *text, struct address *address);
const char *address_resolve(struct address *address);

bool address_is_wildcard(const struct address *address);

#endif
