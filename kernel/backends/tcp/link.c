// SPDX-License-Identifier: GPL-2.0
/* The control connection over TCP, and the transport's table. */
#include <linux/slab.h>

#include "tcp.h"

static int link_init(struct fr_link *link)
{
	link->private = kzalloc(sizeof(struct fr_socket), GFP_KERNEL);
	return link->private ? 0 : -ENOMEM;
}

static void link_exit(struct fr_link *link)
{
	kfree(link->private);
}

static int link_request(struct fr_link *link)
{
	return fr_socket_send(link->private, &link->request->header);
}

static int link_await_reply(struct fr_link *link, unsigned long timeout)
{
	return fr_socket_receive(link->private, &link->reply->header, sizeof(*link->reply),
				 timeout);
}

static int link_connect(struct fr_link *link)
{
	const struct wire_header *reply = &link->reply->header;
	int length = fr_socket_connect(link->private, link) ?:
			     link_request(link)		    ?:
							      link_await_reply(link, link->timeout);

	if (length < 0)
		return length == -EAGAIN ? -ETIMEDOUT : length;
	/* A server of the first version listens on TCP only for objects. */
	if (le16_to_cpu(reply->type) == WIRE_CHALLENGE &&
	    le16_to_cpu(reply->version) == WIRE_VERSION)
		return -EPROTONOSUPPORT;
	return length;
}

static void link_disconnect(struct fr_link *link)
{
	fr_socket_close(link->private);
}

const struct fr_transport farmem_tcp_transport = {
	.version = FR_TRANSPORT_VERSION,
	.link_init = link_init,
	.link_exit = link_exit,
	.queue_init = fr_tcp_queue_init,
	.queue_exit = fr_tcp_queue_exit,
	.connect = link_connect,
	.disconnect = link_disconnect,
	.request = link_request,
	.await_reply = link_await_reply,
	.open = fr_tcp_open,
	.stop = fr_tcp_stop,
	.close = fr_tcp_close,
	.send = fr_tcp_send,
	.poll = fr_tcp_poll,
	.arm = fr_tcp_arm,
	.wait = fr_tcp_wait,
};
