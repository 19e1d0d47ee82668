// SPDX-License-Identifier: GPL-2.0
/* One TCP connection to a server. */
#include <linux/sched/mm.h>
#include <net/sock.h>
#include <net/tcp.h>

#include "tcp.h"

/* The most that one socket takes from the reserves to send. It covers 3 GB/s for 300 us. */
#define SEND_BUFFER_BYTES SZ_1M

static void wake(struct sock *sk)
{
	struct fr_socket *socket = sk->sk_user_data;

	/* Pairs with fr_tcp_arm(). */
	smp_store_mb(socket->ready, true);
	if (socket->on_ready)
		socket->on_ready(socket);
	else
		wake_up_all(&socket->link->wait);
}

static void wake_if_writable(struct sock *sk)
{
	if (!sk_stream_is_writeable(sk))
		return;
	clear_bit(SOCK_NOSPACE, &sk->sk_socket->flags);
	wake(sk);
}

/* TCP runs the callbacks under the socket's lock, so none is running while that is held. */
static void swap_callbacks(struct fr_socket *socket, void *user_data)
{
	struct sock *sk = socket->sock->sk;

	lock_sock(sk);
	sk->sk_user_data = user_data;
	swap(sk->sk_data_ready, socket->data_ready);
	swap(sk->sk_write_space, socket->write_space);
	swap(sk->sk_state_change, socket->state_change);
	release_sock(sk);
}

/* From here on @on_ready is called, and only fr_socket_write() and fr_socket_read() may be used. */
void fr_socket_watch(struct fr_socket *socket, void (*on_ready)(struct fr_socket *socket))
{
	lock_sock(socket->sock->sk);
	socket->on_ready = on_ready;
	release_sock(socket->sock->sk);
}

/* Other sockets' locks are held across faults and allocations. Ours are taken inside both. */
static void set_lock_class(struct sock *sk)
{
	static struct lock_class_key spinlock_key __maybe_unused, owner_key __maybe_unused;

	sock_lock_init_class_and_name(sk, "slock-farmem", &spinlock_key, "sk_lock-farmem",
				      &owner_key);
}

static int set_tos(struct socket *sock, int tos)
{
	sockptr_t value = KERNEL_SOCKPTR(&tos);

	/* An IPv6 socket sends IPv4 to a mapped address, so it needs both. */
	ip_sock_set_tos(sock->sk, tos);
	if (sock->sk->sk_family != AF_INET6)
		return 0;
	return sock->ops->setsockopt(sock, SOL_IPV6, IPV6_TCLASS, value, sizeof(tos));
}

static void set_options(struct sock *sk)
{
	set_lock_class(sk);
	sk->sk_allocation = GFP_ATOMIC;
	/* The thread's own fragment may be in use by a send() that has faulted. */
	sk->sk_use_task_frag = false;
	sk->sk_userlocks |= SOCK_SNDBUF_LOCK;
	sk->sk_sndbuf = SEND_BUFFER_BYTES;
	sk_set_memalloc(sk);
	tcp_sock_set_nodelay(sk);
	/* A closed socket drops what it has not sent, and does not try on for minutes. */
	sock_no_linger(sk);
}

static int start_connecting(struct fr_socket *socket)
{
	struct fr_link *link = socket->link;
	int err;

	err = sock_create_kern(&init_net, link->address.ss_family, SOCK_STREAM, IPPROTO_TCP,
			       &socket->sock);
	if (err)
		return err;
	set_options(socket->sock->sk);
	swap_callbacks(socket, socket);
	err = link->tos < 0 ? 0 : set_tos(socket->sock, link->tos);
	if (err)
		return err;
	err = kernel_connect(socket->sock, (void *)&link->address, sizeof(link->address),
			     O_NONBLOCK);
	return err == -EINPROGRESS ? 0 : err;
}

bool fr_socket_connected(const struct fr_socket *socket)
{
	return READ_ONCE(socket->sock->sk->sk_state) == TCP_ESTABLISHED;
}

/* Even after an error, the caller owes fr_socket_close(). */
int fr_socket_connect(struct fr_socket *socket, struct fr_link *link)
{
	unsigned int flags = memalloc_noreclaim_save();
	struct sock *sk;
	int err;

	*socket = (struct fr_socket){
		.link = link,
		.data_ready = wake,
		.write_space = wake_if_writable,
		.state_change = wake,
	};
	err = start_connecting(socket);
	memalloc_noreclaim_restore(flags);
	if (err)
		return err;

	sk = socket->sock->sk;
	err = fr_link_wait(link, READ_ONCE(sk->sk_state) != TCP_SYN_SENT, link->timeout);
	return err ?: sock_error(sk);
}

void fr_socket_close(struct fr_socket *socket)
{
	unsigned int flags;

	if (!socket->sock)
		return;
	flags = memalloc_noreclaim_save();
	swap_callbacks(socket, NULL);
	sock_release(socket->sock);
	memalloc_noreclaim_restore(flags);
	socket->sock = NULL;
}

/*
 * Sends as much of @from as there is room for. Returns 0 if that was all, or else -EAGAIN or
 * another errno. The bytes are copied. If the network stack had the pages instead, it could hold
 * them long after the server's answer, when the evictor wants to free them or a program to write.
 */
int fr_socket_write(struct fr_socket *socket, struct iov_iter *from)
{
	struct msghdr msg = { .msg_iter = *from, .msg_flags = MSG_DONTWAIT | MSG_NOSIGNAL };
	unsigned int flags = memalloc_noreclaim_save();
	/* sock_sendmsg() would ask the security modules whether the faulting program may send. */
	int sent = socket->sock->ops->sendmsg(socket->sock, &msg, iov_iter_count(from));

	memalloc_noreclaim_restore(flags);
	if (sent < 0)
		return sent == -EPIPE ? -ECONNRESET : sent;
	iov_iter_advance(from, sent);
	return iov_iter_count(from) ? -EAGAIN : 0;
}

/* Passes the bytes that have come to @actor, with @data in its descriptor. Returns its error. */
int fr_socket_read(struct fr_socket *socket, sk_read_actor_t actor, void *data)
{
	read_descriptor_t descriptor = { .arg.data = data, .count = 1 };
	unsigned int flags = memalloc_noreclaim_save();
	struct sock *sk = socket->sock->sk;

	lock_sock(sk);
	tcp_read_sock(sk, &descriptor, actor);
	release_sock(sk);
	memalloc_noreclaim_restore(flags);
	return descriptor.error;
}

static int await_ready(struct fr_socket *socket, unsigned long deadline)
{
	long timeout = max_t(long, deadline - jiffies, 0);
	int err = fr_link_wait(socket->link, READ_ONCE(socket->ready), timeout);

	/* What happens after this sets it again, and the caller sees what happened before. */
	smp_store_mb(socket->ready, false);
	return err;
}

/* Sends one message, and sleeps if there is no room for it. */
int fr_socket_send(struct fr_socket *socket, const struct wire_header *message)
{
	struct kvec bytes = { (void *)message, le32_to_cpu(message->length) };
	unsigned long deadline = jiffies + socket->link->timeout;
	struct iov_iter from;
	int err;

	iov_iter_kvec(&from, ITER_SOURCE, &bytes, 1, bytes.iov_len);
	while ((err = fr_socket_write(socket, &from)) == -EAGAIN) {
		err = await_ready(socket, deadline);
		if (err)
			break;
	}
	return err;
}

/* Returns 0 once the first @length bytes of the message are in @buffer. */
static int receive_up_to(struct fr_socket *socket, void *buffer, u32 length)
{
	while (socket->received < length) {
		struct kvec room = { buffer + socket->received, length - socket->received };
		unsigned int flags = memalloc_noreclaim_save();
		struct msghdr msg = {};
		int count =
			kernel_recvmsg(socket->sock, &msg, &room, 1, room.iov_len, MSG_DONTWAIT);

		memalloc_noreclaim_restore(flags);
		if (count <= 0)
			return count ?: -ECONNRESET;
		socket->received += count;
	}
	return 0;
}

static int try_receive(struct fr_socket *socket, struct wire_header *message, size_t size)
{
	int err = receive_up_to(socket, message, sizeof(*message));
	u32 length;

	if (err)
		return err;
	length = le32_to_cpu(message->length);
	if (le32_to_cpu(message->magic) != WIRE_MAGIC || length < sizeof(*message) || length > size)
		return -EPROTO;
	err = receive_up_to(socket, message, length);
	if (err)
		return err;
	socket->received = 0;
	return length;
}

/*
 * Receives one message of at most @size bytes, and returns its length. Returns -EAGAIN after
 * @timeout jiffies; another call with the same buffer then goes on where this one stopped.
 */
int fr_socket_receive(struct fr_socket *socket, struct wire_header *message, size_t size,
		      unsigned long timeout)
{
	unsigned long deadline = jiffies + timeout;
	int length;

	while ((length = try_receive(socket, message, size)) == -EAGAIN) {
		if (await_ready(socket, deadline))
			return READ_ONCE(socket->link->error) ?: -EAGAIN;
	}
	return length;
}
