// SPDX-License-Identifier: GPL-2.0
/* Links over TCP, for object clients. Nothing is read from one until it has taken its reply. */
#include <err.h>
#include <errno.h>
#include <netinet/tcp.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <unistd.h>

#include "server.h"

static bool wait_for(int epoll, int fd, void *owner, uint32_t events)
{
	struct epoll_event event = { .events = events, .data.ptr = owner };

	return !epoll_ctl(epoll, EPOLL_CTL_MOD, fd, &event);
}

void tcp_bind(struct server *server)
{
	struct address *address = &server->options.tcp;
	const char *problem = address_resolve(address);
	int on = 1;

	if (problem)
		errx(EXIT_FAILURE, "cannot resolve '%s': %s; give --tcp an address", address->host,
		     problem);
	server->tcp = socket(address->socket.any.sa_family, SOCK_STREAM | SOCK_CLOEXEC, 0);
	if (server->tcp >= 0 &&
	    !setsockopt(server->tcp, SOL_SOCKET, SO_REUSEADDR, &on, sizeof(on)) &&
	    !bind(server->tcp, &address->socket.any, sizeof(address->socket)))
		return;
	err(EXIT_FAILURE,
	    "give --tcp an address of this machine and a port that is free; cannot bind to %s",
	    address->name);
}

void tcp_start(struct server *server)
{
	if (listen(server->tcp, SOMAXCONN) || !watch(server, server->tcp, &server->tcp))
		err(EXIT_FAILURE, "cannot listen on %s", server->options.tcp.name);
}

void tcp_tick(struct server *server)
{
	if (server->tcp_paused)
		server->tcp_paused = !wait_for(server->epoll, server->tcp, &server->tcp, EPOLLIN);
}

void tcp_accept(struct server *server)
{
	struct sockaddr_storage peer = { 0 }, local = { 0 };
	socklen_t peer_size = sizeof(peer), local_size = sizeof(local);
	int on = 1, fd = accept4(server->tcp, (struct sockaddr *)&peer, &peer_size, SOCK_CLOEXEC);
	struct link *link = NULL;

	/* Without a descriptor to spare, the listener would stay ready and the server spin. */
	if (fd < 0 && (errno == EMFILE || errno == ENFILE))
		server->tcp_paused = wait_for(server->epoll, server->tcp, &server->tcp, 0);
	if (fd < 0)
		return;
	if (!getsockname(fd, (struct sockaddr *)&local, &local_size) &&
	    !setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &on, sizeof(on)))
		link = link_create(server, (struct sockaddr *)&peer, (struct sockaddr *)&local,
				   true);
	if (!link || !watch(server, fd, link)) {
		free(link);
		close(fd);
		return;
	}
	link->stream.fd = fd;
	TAILQ_INSERT_TAIL(&server->links, link, entry);
}

/* These return NULL, or why the link must go. */
static const char *send_reply(struct link *link)
{
	struct stream *stream = &link->stream;
	ssize_t sent = send(stream->fd, stream->reply, stream->unsent, MSG_NOSIGNAL);

	if (sent < 0 && errno != EAGAIN)
		return "disconnected";
	if (sent > 0) {
		stream->reply += sent;
		stream->unsent -= sent;
	}
	if (stream->blocked == !!stream->unsent)
		return NULL;
	stream->blocked = stream->unsent;
	if (!wait_for(link->epoll, stream->fd, link, stream->blocked ? EPOLLOUT : EPOLLIN))
		return "cannot be waited for";
	return NULL;
}

static const char *receive_up_to(struct stream *stream, unsigned char *buffer, size_t size)
{
	ssize_t count;

	if (stream->received >= size)
		return NULL;
	count = recv(stream->fd, buffer + stream->received, size - stream->received, 0);
	if (count > 0)
		stream->received += count;
	return count > 0 || (count < 0 && errno == EAGAIN) ? NULL : "disconnected";
}

static const char *greet(struct link *link, size_t size)
{
	union wire_message hello;
	enum wire_code code = message_parse(&link->in, size, false, &hello);

	if (code == WIRE_BAD_VERSION)
		return "speaks another version of the protocol";
	if (code != WIRE_OK || message_type(&hello) != WIRE_HELLO)
		return "did not begin with a greeting";
	link_greet(link, &hello.hello);
	link->stream.greeted = true;
	return NULL;
}

static const char *answer(struct server *server, struct link *link, size_t size)
{
	struct stream *stream = &link->stream;
	const char *trouble;

	if (link->objects) {
		stream->reply = link->objects->exchanges->out;
		return link_answer_batch(server, link, link->objects->exchanges, size,
					 &stream->unsent);
	}
	trouble = stream->greeted ? link_answer(server, link, size) : greet(link, size);
	stream->reply = link->out.bytes;
	stream->unsent = message_length(&link->out);
	return trouble;
}

/* One request at most, so that no client can keep the server to itself. */
static const char *receive_request(struct server *server, struct link *link)
{
	unsigned char *buffer = link->objects ? link->objects->exchanges->in : link->in.bytes;
	struct stream *stream = &link->stream;
	struct wire_header header;
	const char *trouble = receive_up_to(stream, buffer, sizeof(header));
	size_t size;

	if (trouble || stream->received < sizeof(header))
		return trouble;
	memcpy(&header, buffer, sizeof(header));
	size = le32toh(header.length);
	if (le32toh(header.magic) != WIRE_MAGIC || size < sizeof(header))
		return "sent a malformed message";
	if (size > (link->objects ? WIRE_MAX_BATCH : WIRE_MAX_MESSAGE))
		return "sent an oversized message";
	trouble = receive_up_to(stream, buffer, size);
	if (trouble || stream->received < size)
		return trouble;
	stream->received = 0;
	return answer(server, link, size) ?: send_reply(link);
}

const char *tcp_poll(struct server *server, struct link *link)
{
	if (link->stream.unsent)
		return send_reply(link);
	return link->parting ? "disconnected" : receive_request(server, link);
}
