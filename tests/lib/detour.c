// SPDX-License-Identifier: MIT
/*
 * Preloaded, this sends a program's connections over IPv4 to the port $DETOUR_PORT, as someone on
 * the path could. The program still believes that it reached the address that it dialled.
 */
#include <netinet/in.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

int connect(int fd, __CONST_SOCKADDR_ARG target, socklen_t size)
{
	const char *port = getenv("DETOUR_PORT");
	struct sockaddr_in detour;

	if (!port || target.__sockaddr__->sa_family != AF_INET)
		return (int)syscall(SYS_connect, fd, target.__sockaddr__, size);
	memcpy(&detour, target.__sockaddr__, sizeof(detour));
	detour.sin_port = htons(strtoul(port, NULL, 10));
	return (int)syscall(SYS_connect, fd, &detour, sizeof(detour));
}
