// SPDX-License-Identifier: GPL-2.0
/* A server's life: connect, ping, fail, disconnect, and connect again. */
#include <linux/in.h>
#include <linux/in6.h>
#include <linux/sched/mm.h>
#include <linux/slab.h>

#include "pool.h"

#define MAX_LANES 128
#define PING_INTERVAL HZ
#define RECONNECT_INTERVAL (HZ / 2)
#define FLUSH_TIMEOUT (HZ / 2)

/* How many CPUs share a queue. */
static const unsigned int sharers[FR_NR_QUEUE_CLASSES] = {
	[FR_QUEUE_DEMAND] = 1,
	[FR_QUEUE_BULK] = 4,
	[FR_QUEUE_WRITE] = 8,
};

static unsigned int class_size(unsigned int lanes, enum fr_queue_class class)
{
	return DIV_ROUND_UP(lanes, sharers[class]);
}

static noinline unsigned int total_size(unsigned int lanes)
{
	unsigned int total = 0;

	for (int class = 0; class < FR_NR_QUEUE_CLASSES; class ++)
		total += class_size(lanes, class);
	return total;
}

/* All that were allocated, connected or not. They are one array. */
#define for_each_queue(server, queue)                      \
	for (struct fr_queue *queue = (server)->queues[0]; \
	     queue < (server)->queues[0] + total_size((server)->lanes); queue++)

/* Any context. Only the first error of a connection counts. */
void fr_server_fail(struct fr_server *server, int error)
{
	guard(spinlock_irqsave)(&server->lock);
	if (server->link.error)
		return;
	WRITE_ONCE(server->link.error, error);
	WRITE_ONCE(server->last_error, error);
	wake_up_all(&server->link.wait);
	if (!server->up)
		return;

	WRITE_ONCE(server->down_since, jiffies);
	/* Pairs with fr_server_up(). */
	smp_store_release(&server->up, false);
	mod_delayed_work(server->wq, &server->work, 0);
}

static void fail_link(struct fr_link *link, int error)
{
	fr_server_fail(fr_link_server(link), error);
}

void fr_server_watch(struct fr_server *server)
{
	for_each_queue(server, queue)
		if (fr_queue_stalled(queue))
			fr_server_fail(server, -ETIMEDOUT);
}

/* Takes no lock of the pool's, whose holder may be waiting for these very transfers. */
static void disconnect(struct fr_server *server)
{
	unsigned long deadline;

	for_each_queue(server, queue)
		fr_queue_stop(queue);
	deadline = jiffies + FLUSH_TIMEOUT;
	for_each_queue(server, queue)
		fr_queue_await_flush(queue, deadline);
	for_each_queue(server, queue)
		fr_queue_close(queue);
	fr_session_close(server);
	server->connected = false;
}

static int open_queues(struct fr_server *server, u32 granted)
{
	unsigned int lanes = server->lanes;
	u32 number = 0;

	while (total_size(lanes) > granted)
		lanes--;
	for (int class = 0; class < FR_NR_QUEUE_CLASSES; class ++) {
		WRITE_ONCE(server->nr_queues[class], class_size(lanes, class));
		for (unsigned int i = 0; i < server->nr_queues[class]; i++) {
			int err = fr_queue_open(&server->queues[class][i], number++);

			if (err)
				return err;
		}
	}
	return 0;
}

/*
 * Two copies behind two addresses of one process would die together. A newcomer
 * must not take the place of a member that is down, which could then never return.
 */
static bool has_twin(struct fr_server *server)
{
	fr_for_each_server(server->pool, other)
		if (other != server && other->instance == server->session.offered_instance &&
		    (fr_server_up(other) ||
		     (READ_ONCE(other->member) && !READ_ONCE(server->member))))
			return true;
	return false;
}

static int go_up(struct fr_server *server)
{
	int err;

	guard(mutex)(&server->pool->lock);
	if (has_twin(server))
		return -EALREADY;
	err = fr_replicas_reconcile(server);
	if (err)
		return err;
	memcpy(server->session.token, server->session.offered_token, WIRE_TOKEN_LEN);
	server->instance = server->session.offered_instance;

	guard(spinlock_irqsave)(&server->lock);
	/* Pairs with fr_server_up(). */
	smp_store_release(&server->up, !server->link.error);
	return server->link.error;
}

/*
 * A thread that saw the last connection up may post as soon as a queue opens,
 * with a key from that time. So the replicas are closed first.
 */
static int connect(struct fr_server *server)
{
	u32 queues = total_size(server->lanes);
	int err;

	scoped_guard(spinlock_irqsave, &server->lock)
		WRITE_ONCE(server->link.error, 0);
	err = fr_session_open(server, &queues);
	if (!err) {
		fr_replicas_close(server);
		err = open_queues(server, queues) ?: fr_session_ping(server) ?: go_up(server);
	}
	if (err) {
		fr_server_fail(server, err);
		disconnect(server);
		return err;
	}
	server->connected = true;
	queue_work(server->pool->retry_wq, &server->pool->retry);
	fr_repair_survey(server->pool);
	return 0;
}

static void recover(struct fr_server *server)
{
	struct fr_pool *pool = server->pool;

	if (server->connected) {
		pr_notice_ratelimited("%s: lost %s (%pe), reconnecting\n", pool->name,
				      server->address.name, ERR_PTR(server->link.error));
		fr_repair_note_loss(pool);
		disconnect(server);
	}
	if (connect(server))
		return;
	WRITE_ONCE(server->reconnects, server->reconnects + 1);
	pr_notice_ratelimited("%s: %s is back\n", pool->name, server->address.name);
}

static void server_work(struct work_struct *work)
{
	struct fr_server *server = container_of(work, struct fr_server, work.work);
	/* Reclaim must not wait for the very connection that this is making. */
	unsigned int flags = memalloc_noio_save();

	if (fr_server_up(server))
		fr_session_ping(server);
	else
		recover(server);
	memalloc_noio_restore(flags);

	/* This does not put off a run that a failure has asked for. */
	queue_delayed_work(server->wq, &server->work,
			   fr_server_up(server) ? PING_INTERVAL : RECONNECT_INTERVAL);
}

static void to_sockaddr(const struct farmem_rdma_address *address, struct sockaddr_storage *to)
{
	struct sockaddr_in6 *in6 = (struct sockaddr_in6 *)to;
	struct sockaddr_in *in = (struct sockaddr_in *)to;

	*to = (struct sockaddr_storage){ .ss_family = address->family };
	if (address->family == AF_INET) {
		in->sin_port = htons(address->port);
		memcpy(&in->sin_addr, address->ip, sizeof(in->sin_addr));
	} else {
		in6->sin6_port = htons(address->port);
		in6->sin6_scope_id = address->scope_id;
		memcpy(&in6->sin6_addr, address->ip, sizeof(in6->sin6_addr));
	}
}

int fr_server_start(struct fr_server *server, const struct farmem_rdma_address *address)
{
	int err;

	server->address = *address;
	to_sockaddr(address, &server->link.address);
	server->reconnects = 0;
	server->resets = 0;
	server->down_since = jiffies;
	atomic64_set(&server->checksum_errors, 0);
	memset(server->session.token, 0, WIRE_TOKEN_LEN);

	/* No page may go there before the work that would recover it can run. */
	WRITE_ONCE(server->draining, true);
	err = connect(server);
	if (err)
		return err;
	enable_delayed_work(&server->work);
	queue_delayed_work(server->wq, &server->work, 0);
	WRITE_ONCE(server->draining, false);
	fr_repair_survey(server->pool);
	return 0;
}

/* The server takes back all that it holds for us. */
void fr_server_stop(struct fr_server *server)
{
	/* Cut short an attempt to connect. */
	if (!fr_server_up(server))
		fr_server_fail(server, -ESHUTDOWN);
	disable_delayed_work_sync(&server->work);
	fr_session_leave(server);
	fr_server_fail(server, -ESHUTDOWN);
	disconnect(server);
}

static int alloc_queues(struct fr_server *server)
{
	/* A CPU that is offline now gets a queue too; one that is added later shares. */
	unsigned int lanes = min_t(unsigned int, num_present_cpus(), MAX_LANES);
	struct fr_queue *queue = kvcalloc(total_size(lanes), sizeof(*queue), GFP_KERNEL);

	if (!queue)
		return -ENOMEM;
	server->lanes = lanes;
	for (int class = 0; class < FR_NR_QUEUE_CLASSES; class ++) {
		server->queues[class] = queue;
		server->nr_queues[class] = class_size(lanes, class);
		for (unsigned int i = 0; i < server->nr_queues[class]; i++)
			if (fr_queue_init(queue++, server, class,
					  cpumask_local_spread(i, NUMA_NO_NODE)))
				return -ENOMEM;
	}
	return 0;
}

struct fr_server *fr_server_alloc(struct fr_pool *pool)
{
	struct fr_server *server = kzalloc(sizeof(*server), GFP_KERNEL);

	if (!server)
		return NULL;
	server->pool = pool;
	server->link.transport = pool->transport;
	server->link.tos = pool->flags & FARMEM_RDMA_TOS ? pool->tos : -1;
	server->link.timeout = FR_REPLY_TIMEOUT;
	server->link.fail = fail_link;
	spin_lock_init(&server->lock);
	init_waitqueue_head(&server->link.wait);
	INIT_DELAYED_WORK(&server->work, server_work);
	disable_delayed_work(&server->work);
	server->wq = alloc_ordered_workqueue("farmem-server", WQ_MEM_RECLAIM);
	if (fr_session_init(server) || !server->wq || alloc_queues(server)) {
		fr_server_free(server);
		return NULL;
	}
	return server;
}

void fr_server_free(struct fr_server *server)
{
	if (server->wq)
		destroy_workqueue(server->wq);
	for_each_queue(server, queue)
		fr_queue_exit(queue);
	kvfree(server->queues[0]);
	fr_session_exit(server);
	kfree_sensitive(server);
}
