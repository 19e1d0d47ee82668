// SPDX-License-Identifier: GPL-2.0
/* Small services of the operating system. */
#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <netdb.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <unistd.h>

#include "server.h"

/* Signals are for the main thread, apart from those of a fault, which a sanitizer reports. */
bool thread_start(pthread_t *thread, size_t stack_bytes, void *(*run)(void *), void *argument)
{
	pthread_attr_t attributes;
	pthread_t detached;
	sigset_t all, before;
	int error;

	sigfillset(&all);
	sigdelset(&all, SIGSEGV);
	sigdelset(&all, SIGBUS);
	pthread_attr_init(&attributes);
	pthread_attr_setstacksize(&attributes, stack_bytes);
	if (!thread)
		pthread_attr_setdetachstate(&attributes, PTHREAD_CREATE_DETACHED);
	pthread_sigmask(SIG_SETMASK, &all, &before);
	error = pthread_create(thread ?: &detached, &attributes, run, argument);
	pthread_sigmask(SIG_SETMASK, &before, NULL);
	pthread_attr_destroy(&attributes);
	errno = error;
	return !error;
}

/* Has the main thread wait for @fd. Reading it never blocks afterwards. */
bool watch(struct server *server, int fd, void *owner)
{
	struct epoll_event event = { .events = EPOLLIN, .data.ptr = owner };

	return !fcntl(fd, F_SETFL, O_NONBLOCK) &&
	       !epoll_ctl(server->epoll, EPOLL_CTL_ADD, fd, &event);
}

void unwatch(struct server *server, int fd)
{
	epoll_ctl(server->epoll, EPOLL_CTL_DEL, fd, NULL);
}

/* Once this has worked at the start, it cannot fail or fall short. */
void fill_randomly(void *bytes, size_t size)
{
	if (getentropy(bytes, size))
		err(EXIT_FAILURE, "cannot get random bytes");
}

static bool has_ipv6(void)
{
	int fd = socket(AF_INET6, SOCK_STREAM | SOCK_CLOEXEC, 0);

	if (fd < 0)
		return errno != EAFNOSUPPORT;
	close(fd);
	return true;
}

/* Exits on failure. [::] stands for every address, also on a machine without IPv6. */
void resolve_own_address(struct address *address, const char *option)
{
	const char *problem = address_resolve(address);

	if (problem)
		errx(EXIT_FAILURE, "cannot resolve '%s': %s; give %s an address", address->host,
		     problem, option);
	if (address_is_wildcard(address) && !has_ipv6())
		address->socket.in = (struct sockaddr_in){ .sin_family = AF_INET,
							   .sin_port = htons(address->port) };
}

void name_peer(const struct sockaddr *address, char peer[PEER_LEN])
{
	static const char mapped[] = "::ffff:";
	const char *rest = peer + strlen(mapped);

	if (getnameinfo(address, sizeof(struct sockaddr_storage), peer, PEER_LEN, NULL, 0,
			NI_NUMERICHOST))
		memcpy(peer, "?", sizeof("?"));
	if (!strncmp(peer, mapped, strlen(mapped)) && strchr(rest, '.'))
		memmove(peer, rest, strlen(rest) + 1);
}
