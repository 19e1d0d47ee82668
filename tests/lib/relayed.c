// SPDX-License-Identifier: MIT
/*
 * Sends the library's connections to the port in FARMEM_TEST_RELAY, where relay.py
 * listens. The library cannot be told to: a login proves the address that it dialled.
 */
#include <netinet/in.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "support.h"

int connect(int fd, __CONST_SOCKADDR_ARG address, socklen_t size)
{
	uint16_t port = number_from_environment("FARMEM_TEST_RELAY", 0);
	struct sockaddr_in relay = { AF_INET, htons(port), { htonl(INADDR_LOOPBACK) }, { 0 } };

	if (port)
		return syscall(SYS_connect, fd, &relay, sizeof(relay));
	return syscall(SYS_connect, fd, address.__sockaddr__, size);
}
