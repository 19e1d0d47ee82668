// SPDX-License-Identifier: MIT
/* farmemd over TCP. */
#include <netinet/tcp.h>
#include <poll.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "common/protocol/tls.h"
#include "transport.h"

struct tcp {
	struct transport transport;
	int fd;
	struct tls *tls; /* NULL during the login, and with a server of version 1 */
	size_t start, end; /* of what has come in and has not been handed on */
	unsigned char out[WIRE_MAX_BATCH];
	unsigned char in[WIRE_WINDOW * WIRE_MAX_BATCH];
};

static struct tcp *tcp_of(struct transport *transport)
{
	return container_of(transport, struct tcp, transport);
}

static int wait_for(struct tcp *tcp, short events)
{
	return transport_wait(&(struct pollfd){ tcp->fd, events, 0 }, 1, tcp->transport.timeout_ms);
}

/* Gives 0 if the call that has just failed only has to wait. */
static int check_failure(const char *what)
{
	if (errno == EBADMSG)
		return fail(ECONNRESET, "bytes from the server were changed on the way");
	return errno == EAGAIN ? 0 : fail_system(what, "the server");
}

/* Takes up to @wanted bytes of what is there, without waiting. */
static int take_in(struct tcp *tcp, size_t wanted)
{
	ssize_t count;

	if (tcp->start == tcp->end || tcp->end + wanted > sizeof(tcp->in)) {
		memmove(tcp->in, tcp->in + tcp->start, tcp->end - tcp->start);
		tcp->end -= tcp->start;
		tcp->start = 0;
	}
	if (tcp->end == sizeof(tcp->in))
		return fail(EPROTO, "the server sent more than was asked for");
	wanted = least(wanted, sizeof(tcp->in) - tcp->end);
	count = tcp->tls ? tls_receive(tcp->tls, tcp->in + tcp->end, wanted) :
			   recv(tcp->fd, tcp->in + tcp->end, wanted, 0);
	if (!count)
		return fail(ECONNRESET, "the server closed the connection");
	if (count < 0)
		return check_failure("receive from");
	tcp->end += count;
	return 0;
}

static void *tcp_buffer(struct transport *transport)
{
	return tcp_of(transport)->out;
}

/* As send(). */
static ssize_t put_out(struct tcp *tcp, const void *bytes, size_t size)
{
	if (!tcp->tls)
		return send(tcp->fd, bytes, size, MSG_NOSIGNAL);
	return tls_send(tcp->tls, bytes, size) ?: (ssize_t)size;
}

static int tcp_send(struct transport *transport, size_t size)
{
	struct tcp *tcp = tcp_of(transport);
	int err = 0;

	for (size_t done = 0; !err && done < size;) {
		ssize_t count = put_out(tcp, tcp->out + done, size - done);

		if (count >= 0)
			done += count;
		else if (errno != EAGAIN)
			err = check_failure("send to");
		else /* The server reads no more until we have taken its last reply. */
			err = wait_for(tcp, POLLIN | POLLOUT) ?: take_in(tcp, WIRE_MAX_BATCH);
	}
	return err;
}

/* Asks for no more than @most_bytes, as a part of the next reply would have to be moved. */
static int fill(struct tcp *tcp, size_t size, size_t most_bytes)
{
	int err = 0;

	while (!err && tcp->end - tcp->start < size) {
		size_t had = tcp->end - tcp->start;

		err = take_in(tcp, most_bytes - had);
		if (!err && tcp->end - tcp->start == had)
			err = wait_for(tcp, POLLIN);
	}
	return err;
}

static int tcp_receive(struct transport *transport, const void **reply, size_t *size)
{
	struct tcp *tcp = tcp_of(transport);
	struct wire_header header;
	int err = fill(tcp, sizeof(header), WIRE_MAX_MESSAGE);

	if (err)
		return err;
	memcpy(&header, tcp->in + tcp->start, sizeof(header));
	*size = le32toh(header.length);
	if (le32toh(header.magic) != WIRE_MAGIC || *size < sizeof(header) || *size > WIRE_MAX_BATCH)
		return fail(EPROTO, "the server sent a malformed reply");
	err = fill(tcp, *size, *size);
	if (err)
		return err;
	*reply = tcp->in + tcp->start;
	tcp->start += *size;
	return 0;
}

static void tcp_close(struct transport *transport)
{
	struct tcp *tcp = tcp_of(transport);

	tls_close(tcp->tls);
	/* A forked child may have the socket too. */
	shutdown(tcp->fd, SHUT_RDWR);
	close(tcp->fd);
	free(tcp);
}

/* The socket has room for the client's few bytes, so only the server's are waited for. */
int tcp_secure(struct transport *transport, const unsigned char secret[WIRE_PROOF_LEN])
{
	struct tcp *tcp = tcp_of(transport);
	int err = 0;

	/* These would pass for a reply that TLS had vouched for. */
	if (tcp->start != tcp->end)
		return fail(EPROTO, "the server sent more than was asked for");
	tcp->tls = tls_open(tcp->fd, TLS_CLIENT, secret);
	if (!tcp->tls)
		return fail(ENOMEM, "OpenSSL cannot set up TLS 1.3; check its configuration");
	while (!err && tls_shake_hands(tcp->tls))
		err = check_failure("begin TLS with") ?: wait_for(tcp, POLLIN);
	return err;
}

/* A socket for IPv6 may carry IPv4, and one for IPv4 just refuses the second. */
static void set_traffic_class(int fd, int tos)
{
	setsockopt(fd, IPPROTO_IP, IP_TOS, &tos, sizeof(tos));
	setsockopt(fd, IPPROTO_IPV6, IPV6_TCLASS, &tos, sizeof(tos));
}

static int dial(struct tcp *tcp, const struct address *server, int tos)
{
	int error = 0, on = 1;
	socklen_t size = sizeof(error);

	tcp->fd =
		socket(server->socket.any.sa_family, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
	if (tcp->fd >= 0 && tos >= 0)
		set_traffic_class(tcp->fd, tos);
	if (tcp->fd < 0 || setsockopt(tcp->fd, IPPROTO_TCP, TCP_NODELAY, &on, sizeof(on)) ||
	    (connect(tcp->fd, &server->socket.any, sizeof(server->socket)) &&
	     errno != EINPROGRESS) ||
	    wait_for(tcp, POLLOUT) || getsockopt(tcp->fd, SOL_SOCKET, SO_ERROR, &error, &size))
		error = errno;
	if (!error)
		return 0;
	errno = error;
	return fail(error, "cannot connect to %s: %m; is farmemd there, with --tcp?", server->name);
}

struct transport *tcp_connect(const struct address *server, int timeout_ms,
			      const struct wire_hello *hello, union wire_message *challenge)
{
	struct tcp *tcp;
	int err, tos;

	if (transport_tos(&tos))
		return NULL;
	tcp = allocate(1, sizeof(*tcp));
	if (!tcp)
		return NULL;
	tcp->transport =
		(struct transport){ tcp_buffer, tcp_send, tcp_receive, tcp_close, timeout_ms };
	err = dial(tcp, server, tos) ?: transport_ask(&tcp->transport, &hello->header, challenge);
	if (!err)
		return &tcp->transport;
	tcp_close(&tcp->transport);
	errno = -err;
	return NULL;
}
