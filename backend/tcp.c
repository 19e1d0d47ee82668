// SPDX-License-Identifier: GPL-2.0
/* Links over TCP. Nothing is read from one until it has taken its reply. */
#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <netinet/ip.h>
#include <netinet/tcp.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <unistd.h>

#include "common/protocol/tls.h"
#include "server.h"

static const char disconnected[] = "disconnected";
static const struct transport tcp_transport;

static bool set_option(int fd, int level, int name, int value)
{
	return !setsockopt(fd, level, name, &value, sizeof(value));
}

/* A socket for IPv6 may carry IPv4, and one for IPv4 just refuses the second. */
static void set_traffic_class(int fd, int tos)
{
	set_option(fd, IPPROTO_IP, IP_TOS, tos);
	set_option(fd, IPPROTO_IPV6, IPV6_TCLASS, tos);
}

/* The class of the packet that completed the connection, as far as @level knows it, or 0. */
static int received_class(int fd, int level)
{
	bool ipv6 = level == IPPROTO_IPV6;
	union {
		struct cmsghdr header;
		char room[CMSG_SPACE(sizeof(int))];
	} options;
	socklen_t size = sizeof(options);
	int tos = 0;

	if (set_option(fd, level, ipv6 ? IPV6_RECVTCLASS : IP_RECVTOS, 1) &&
	    !getsockopt(fd, level, ipv6 ? IPV6_2292PKTOPTIONS : IP_PKTOPTIONS, &options, &size) &&
	    size >= CMSG_LEN(sizeof(tos)))
		memcpy(&tos, CMSG_DATA(&options.header), sizeof(tos));
	/* Otherwise Linux would keep a copy of each packet's options from now on. */
	set_option(fd, level, ipv6 ? IPV6_RECVTCLASS : IP_RECVTOS, 0);
	return IPTOS_DSCP(tos);
}

/* Pages that a fault waits for travel in replies, so those need the class that the client chose. */
static void adopt_traffic_class(const struct link *link)
{
	int level = strchr(link->peer, ':') ? IPPROTO_IPV6 : IPPROTO_IP;

	if (link->server->options.tos < 0)
		set_traffic_class(link->tcp.fd, received_class(link->tcp.fd, level));
}

void tcp_bind(struct server *server)
{
	struct address *address = &server->options.tcp;

	resolve_own_address(address, "--tcp");
	server->tcp = socket(address->socket.any.sa_family, SOCK_STREAM | SOCK_CLOEXEC, 0);
	set_option(server->tcp, IPPROTO_IPV6, IPV6_V6ONLY, 0);
	if (server->options.tos >= 0)
		set_traffic_class(server->tcp, server->options.tos);
	if (server->tcp >= 0 && set_option(server->tcp, SOL_SOCKET, SO_REUSEADDR, 1) &&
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
		server->tcp_paused = !watch(server, server->tcp, &server->tcp);
}

void tcp_accept(struct server *server)
{
	struct sockaddr_storage peer = { 0 }, local = { 0 };
	socklen_t peer_size = sizeof(peer), local_size = sizeof(local);
	int fd = accept4(server->tcp, (struct sockaddr *)&peer, &peer_size, SOCK_CLOEXEC);
	struct link *link = NULL;

	/* Without a descriptor to spare, the listener would stay ready and the server spin. */
	if (fd < 0 && (errno == EMFILE || errno == ENFILE)) {
		unwatch(server, server->tcp);
		server->tcp_paused = true;
	}
	if (fd < 0)
		return;
	if (!getsockname(fd, (struct sockaddr *)&local, &local_size) &&
	    set_option(fd, IPPROTO_TCP, TCP_NODELAY, 1))
		link = stranger_create(server, &tcp_transport, (struct sockaddr *)&peer,
				       (struct sockaddr *)&local);
	if (!link || !watch(server, fd, link)) {
		free(link);
		close(fd);
		return;
	}
	link->tcp.fd = fd;
	TAILQ_INSERT_TAIL(&server->strangers, link, entry);
}

/* Only a stranger's socket does not block, and its few short replies always fit. */
static const char *send_plain(int fd, const unsigned char *bytes, size_t size)
{
	while (size) {
		ssize_t count = send(fd, bytes, size, MSG_NOSIGNAL);

		if (count < 0 && errno == EINTR)
			continue;
		if (count < 0)
			return disconnected;
		bytes += count;
		size -= count;
	}
	return NULL;
}

static const char *tcp_send(struct link *link, const void *reply, size_t size)
{
	struct tcp_link *tcp = &link->tcp;

	if (!tcp->secured)
		return send_plain(tcp->fd, reply, size);
	while (tls_send(tcp->tls, reply, size))
		if (errno != EAGAIN)
			return disconnected;
	return NULL;
}

/* Receives until @buffer has @size bytes, or until a stranger's socket has no more. */
static const char *receive_up_to(struct tcp_link *tcp, unsigned char *buffer, size_t size)
{
	while (tcp->received < size) {
		unsigned char *end = buffer + tcp->received;
		ssize_t count = tcp->secured ? tls_receive(tcp->tls, end, size - tcp->received) :
					       recv(tcp->fd, end, size - tcp->received, 0);

		if (count > 0)
			tcp->received += count;
		else if (count && (errno == EAGAIN || errno == EINTR))
			break;
		else if (count && errno == EBADMSG)
			return "had its bytes changed on the way";
		else
			return disconnected;
	}
	return NULL;
}

/* Goes on with the next message. Its @size is 0 until it is whole. */
static const char *receive_more(struct tcp_link *tcp, unsigned char *buffer, size_t room,
				size_t *size)
{
	struct wire_header header;
	const char *trouble = receive_up_to(tcp, buffer, sizeof(header));
	size_t length;

	*size = 0;
	if (trouble || tcp->received < sizeof(header))
		return trouble;
	memcpy(&header, buffer, sizeof(header));
	length = le32toh(header.length);
	if (le32toh(header.magic) != WIRE_MAGIC || length < sizeof(header))
		return "sent a malformed message";
	if (length > room)
		return "sent an oversized message";
	trouble = receive_up_to(tcp, buffer, length);
	if (trouble || tcp->received < length)
		return trouble;
	tcp->received = 0;
	*size = length;
	return NULL;
}

/* The welcome is the last that goes in the clear. */
static const char *tcp_receive(struct link *link, const void **request, size_t *size)
{
	struct objects *objects = link->session ? link->session->objects : NULL;
	unsigned char *buffer = objects ? objects->exchanges->in : link->in.bytes;
	const char *trouble;

	link->tcp.secured = link->tcp.tls;
	do {
		trouble = receive_more(&link->tcp, buffer,
				       objects ? WIRE_MAX_BATCH : WIRE_MAX_MESSAGE, size);
	} while (!trouble && !*size);
	*request = buffer;
	return trouble;
}

static bool tcp_hand_over(struct link *link)
{
	unwatch(link->server, link->tcp.fd);
	adopt_traffic_class(link);
	return !fcntl(link->tcp.fd, F_SETFL, 0);
}

static enum wire_code add_queue_locked(struct link *stranger, const union wire_message *join)
{
	uint32_t number = le32toh(join->join.queue);
	struct link *link;
	enum wire_code code = link_to_join_locked(stranger->server, &tcp_transport, join, &link);

	if (code != WIRE_OK)
		return code;
	if (link->tcp.queues[number])
		return WIRE_DENIED;
	if (!tcp_hand_over(stranger))
		return WIRE_BUSY;
	link->tcp.queues[number] = tcp_queue_start(link, stranger->tcp.fd, &join->header);
	return link->tcp.queues[number] ? WIRE_OK : WIRE_BUSY;
}

/* Turns the stranger's socket into a queue of the link that it names. */
static const char *join(struct link *stranger, const union wire_message *join)
{
	struct server *server = stranger->server;
	enum wire_code code;

	server_lock(server);
	code = add_queue_locked(stranger, join);
	server_unlock(server);
	if (code != WIRE_OK) {
		message_error(&stranger->out, code, &join->header);
		tcp_send(stranger, &stranger->out, message_length(&stranger->out));
		return "made a request that cannot be granted";
	}
	TAILQ_REMOVE(&server->strangers, stranger, entry);
	free(stranger);
	return NULL;
}

static const char *answer_first_message(struct link *link, size_t size)
{
	union wire_message message;
	enum wire_code code = message_parse(&link->in, size, false, &message);

	if (code == WIRE_BAD_VERSION)
		return "speaks another version of the protocol";
	if (code == WIRE_OK && message_type(&message) == WIRE_JOIN)
		return join(link, &message);
	if (code != WIRE_OK || message_type(&message) != WIRE_HELLO)
		return "did not begin with a greeting";
	stranger_greet(link, &message.hello);
	return tcp_send(link, &link->out, message_length(&link->out));
}

static const char *tcp_poll(struct link *link)
{
	const char *trouble;
	size_t size;

	if (link->parting)
		return disconnected;
	trouble = receive_more(&link->tcp, link->in.bytes, WIRE_MAX_MESSAGE, &size);
	if (trouble || !size)
		return trouble;
	return link->versions.chosen ? stranger_log_in(link, size) :
				       answer_first_message(link, size);
}

static void tcp_interrupt(struct link *link)
{
	shutdown(link->tcp.fd, SHUT_RDWR);
}

static const char *tcp_prepare(struct link *link, unsigned int queues)
{
	struct server *server = link->server;
	struct session *session = link->session;
	bool secure = session->objects && le16toh(link->versions.chosen) > WIRE_VERSION;
	unsigned char secret[WIRE_PROOF_LEN];
	bool derived;

	/* Its last link may have been over RDMA. */
	device_unbind(server, session);
	server_lock(server);
	link->nr_queues = lesser(queues, MAX_TCP_QUEUES);
	derived = secure && handshake_secret(&link->handshake, &server->key, secret);
	if (secure)
		session->transport = "tls";
	server_unlock(server);

	if (derived)
		link->tcp.tls = tls_open(link->tcp.fd, TLS_SERVER, secret);
	explicit_bzero(secret, sizeof(secret));
	return secure && !link->tcp.tls ? "needs TLS, which OpenSSL could not set up" : NULL;
}

static void tcp_close_queues(struct link *link)
{
	struct tcp_queue **queues = link->tcp.queues;
	unsigned int count = link->nr_queues;

	server_lock(link->server);
	link->nr_queues = 0;
	server_unlock(link->server);
	for (unsigned int i = 0; i < count; i++)
		if (queues[i])
			tcp_queue_stop(queues[i]);
	for (unsigned int i = 0; i < count; i++)
		if (queues[i])
			tcp_queue_close(queues[i]);
}

static void tcp_release(struct link *link)
{
	tls_close(link->tcp.tls);
	close(link->tcp.fd);
}

static const struct transport tcp_transport = {
	.name = "tcp",
	.poll = tcp_poll,
	.hand_over = tcp_hand_over,
	.interrupt = tcp_interrupt,
	.prepare = tcp_prepare,
	.receive = tcp_receive,
	.send = tcp_send,
	.close_queues = tcp_close_queues,
	.release = tcp_release,
};
