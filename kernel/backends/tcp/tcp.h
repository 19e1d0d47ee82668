/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The pool's transport over TCP. The link and each queue have a socket of their own.
 *
 * It must move pages when the machine has no memory left. So its sockets may use the reserves, both
 * to send and to receive, and no call on one enters reclaim, which may be waiting for that socket.
 * No call on a socket blocks either: a faulting thread may have a signal pending.
 */
#ifndef FARMEM_TCP_H
#define FARMEM_TCP_H

#include <linux/net.h>

#include "backends/pool/transport.h"

struct fr_socket {
	struct socket *sock; /* NULL while closed */
	struct fr_link *link;

	/* The socket has bytes or room, or has changed its state, since this was last cleared. */
	bool ready;
	/* Any context. Called after @ready is set, in place of waking the link's waiters. */
	void (*on_ready)(struct fr_socket *socket);

	u32 received; /* bytes of the message that fr_socket_receive() is at */

	/* The socket's own callbacks. */
	void (*data_ready)(struct sock *sk);
	void (*write_space)(struct sock *sk);
	void (*state_change)(struct sock *sk);
};

/* socket.c */
int fr_socket_connect(struct fr_socket *socket, struct fr_link *link);
void fr_socket_close(struct fr_socket *socket);
void fr_socket_watch(struct fr_socket *socket, void (*on_ready)(struct fr_socket *socket));
bool fr_socket_connected(const struct fr_socket *socket);
int fr_socket_write(struct fr_socket *socket, struct iov_iter *from);
int fr_socket_read(struct fr_socket *socket, sk_read_actor_t actor, void *data);
int fr_socket_send(struct fr_socket *socket, const struct wire_header *message);
int fr_socket_receive(struct fr_socket *socket, struct wire_header *message, size_t size,
		      unsigned long timeout);

/* queue.c */
int fr_tcp_queue_init(struct fr_queue *queue);
void fr_tcp_queue_exit(struct fr_queue *queue);
int fr_tcp_open(struct fr_queue *queue, const struct wire_join *join);
void fr_tcp_stop(struct fr_queue *queue);
void fr_tcp_close(struct fr_queue *queue);
void fr_tcp_send(struct fr_queue *queue);
void fr_tcp_poll(struct fr_queue *queue);
void fr_tcp_arm(struct fr_queue *queue);
void fr_tcp_wait(struct fr_queue *queue, u32 completed);

#endif
