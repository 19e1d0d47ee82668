// SPDX-License-Identifier: GPL-2.0
/* A server's life: connect, ping, fail, disconnect, and connect again. */
#include <linux/in.h>
#include <linux/in6.h>
#include <linux/random.h>
#include <linux/sched/mm.h>
#include <linux/slab.h>

#include "pool.h"

#define PING_INTERVAL HZ

/* A connection that has lasted this long is stable, and its failure starts a new count. */
#define STABLE_TICKS (10 * HZ / FR_TICK)

/* After n failures in a row, the next attempt waits for about min(FIRST << (n - 2), LONGEST). */
#define FIRST_BACKOFF (HZ / 4)
#define LONGEST_BACKOFF (2 * HZ)

/* Each attempt that times out doubles the next one's patience, or a slow server would never win. */
#define MAX_DOUBLINGS 2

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
	WRITE_ONCE(server->down_tick, fr_pool_ticks(server->pool));
	/* Pairs with fr_server_up(). */
	smp_store_release(&server->up, false);
	mod_delayed_work(server->wq, &server->work, 0);
}

static void fail_link(struct fr_link *link, int error)
{
	fr_server_fail(fr_link_server(link), error);
}

/* Takes no lock of the pool's, whose holder may be waiting for these very transfers. */
static void disconnect(struct fr_server *server)
{
	cancel_work_sync(&server->spares.work);
	fr_queues_close(&server->queues);
	fr_session_close(server);
	server->connected = false;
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

/* Takes the session that the server has offered, with whatever that still holds. */
static int adopt_session(struct fr_server *server)
{
	int err;

	guard(mutex)(&server->pool->lock);
	err = has_twin(server) ? -EALREADY : fr_replicas_reconcile(server);
	if (!err)
		memcpy(server->session.token, server->session.offered_token, WIRE_TOKEN_LEN);
	return err;
}

static int go_up(struct fr_server *server)
{
	guard(mutex)(&server->pool->lock);
	/* Again, since a twin may have come up during the probe. */
	if (has_twin(server))
		return -EALREADY;
	server->instance = server->session.offered_instance;

	guard(spinlock_irqsave)(&server->lock);
	/* Pairs with fr_server_up(). */
	smp_store_release(&server->up, !server->link.error);
	return server->link.error;
}

static int open_session(struct fr_server *server, u32 *queues)
{
	scoped_guard(spinlock_irqsave, &server->lock)
		WRITE_ONCE(server->link.error, 0);
	WRITE_ONCE(server->link.timeout, FR_REPLY_TIMEOUT << min(server->timeouts, MAX_DOUBLINGS));
	*queues = fr_queues_wanted(&server->queues);
	return fr_session_open(server, queues);
}

/*
 * A thread that saw the last connection up may post as soon as a queue opens,
 * with a key from that time. So the replicas are closed first.
 */
static int bring_up(struct fr_server *server)
{
	u32 queues;
	int err = open_session(server, &queues);

	if (err)
		return err;
	fr_replicas_close(server);
	err = fr_queues_open_first(&server->queues, queues) ?: fr_session_ping(server);
	if (!err)
		err = fr_session_try_long_reply(server) ?: adopt_session(server);
	return err ?: fr_probe_run(server) ?: go_up(server);
}

static int connect(struct fr_server *server)
{
	int err = bring_up(server);

	if (err) {
		fr_server_fail(server, err);
		WRITE_ONCE(server->last_error, err);
		disconnect(server);
		server->timeouts += err == -ETIMEDOUT || err == -EMSGSIZE || err == -EREMOTEIO;
		return err;
	}
	server->connected = true;
	server->up_tick = fr_pool_ticks(server->pool);
	queue_work(server->pool->retry_wq, &server->pool->retry);
	fr_repair_survey(server->pool);
	fr_spares_tend(server);

	/* The server drops the whole link if we give up on a queue that it has accepted. */
	WRITE_ONCE(server->link.timeout, FR_REPLY_TIMEOUT << MAX_DOUBLINGS);
	fr_queues_open_rest(server);
	return 0;
}

/* Counts a failure. The wait is partly random, so that a server's clients do not return at once. */
static unsigned long back_off(struct fr_server *server)
{
	struct fr_pool *pool = server->pool;
	unsigned long wait;

	if (!server->failures++)
		return 0;
	wait = min(FIRST_BACKOFF << min(server->failures - 2, 8U), LONGEST_BACKOFF);
	/* Faults are still waiting, and a short timeout must not run out between two attempts. */
	if (!fr_pool_timed_out(pool, READ_ONCE(server->down_tick)))
		wait = min(wait, pool->timeout_ticks * FR_TICK / 4);
	return wait - get_random_u32_below(wait / 4);
}

/* These three return the time until the next step. */
static unsigned long keep_up(struct fr_server *server)
{
	if (fr_pool_ticks(server->pool) - server->up_tick > STABLE_TICKS)
		server->failures = server->timeouts = 0;
	if (!fr_session_ping(server))
		fr_spares_tend(server);
	return PING_INTERVAL;
}

static unsigned long take_down(struct fr_server *server)
{
	pr_notice_ratelimited("%s: lost %s (%pe), reconnecting\n", server->pool->name,
			      server->address.name, ERR_PTR(server->link.error));
	fr_repair_note_loss(server->pool);
	disconnect(server);
	return back_off(server);
}

static unsigned long reconnect(struct fr_server *server)
{
	if (connect(server))
		return back_off(server);
	WRITE_ONCE(server->reconnects, server->reconnects + 1);
	pr_notice_ratelimited("%s: %s is back\n", server->pool->name, server->address.name);
	return PING_INTERVAL;
}

static void server_work(struct work_struct *work)
{
	struct fr_server *server = container_of(work, struct fr_server, work.work);
	/* Reclaim must not wait for the very connection that this is making. */
	unsigned int flags = memalloc_noio_save();
	unsigned long wait;

	if (fr_server_up(server))
		wait = keep_up(server);
	else
		wait = server->connected ? take_down(server) : reconnect(server);
	memalloc_noio_restore(flags);

	/* This does not put off a run that a failure has asked for. */
	queue_delayed_work(server->wq, &server->work, wait);
}

/* The server takes back all that it holds for us. */
static void leave(struct fr_server *server)
{
	fr_session_leave(server);
	fr_server_fail(server, -ESHUTDOWN);
	disconnect(server);
}

struct first_attempt {
	struct work_struct work;
	struct fr_server *server;
	int error;
};

/* In a worker, since a socket would join the cgroup of the thread that adds the server. */
static void first_attempt_work(struct work_struct *work)
{
	struct first_attempt *attempt = container_of(work, struct first_attempt, work);
	struct fr_server *server = attempt->server;
	u32 queues;

	attempt->error = connect(server);
	/* Or the server would keep the probe's chunk for its grace time. */
	if (attempt->error && fr_spares_bytes(server)) {
		open_session(server, &queues);
		leave(server);
	}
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
	struct first_attempt attempt = { .server = server };

	server->address = *address;
	to_sockaddr(address, &server->link.address);
	server->reconnects = 0;
	server->resets = 0;
	server->failures = 0;
	server->timeouts = 0;
	server->down_since = jiffies;
	fr_spares_forget(server);
	atomic64_set(&server->checksum_errors, 0);
	memset(server->session.token, 0, WIRE_TOKEN_LEN);

	/* No page may go there before the work that would recover it can run. */
	WRITE_ONCE(server->draining, true);
	INIT_WORK_ONSTACK(&attempt.work, first_attempt_work);
	queue_work(server->wq, &attempt.work);
	flush_work(&attempt.work);
	destroy_work_on_stack(&attempt.work);
	if (attempt.error)
		return attempt.error;
	enable_delayed_work(&server->work);
	queue_delayed_work(server->wq, &server->work, 0);
	WRITE_ONCE(server->draining, false);
	fr_repair_survey(server->pool);
	return 0;
}

void fr_server_stop(struct fr_server *server)
{
	/* Cut short an attempt to connect. */
	if (!fr_server_up(server))
		fr_server_fail(server, -ESHUTDOWN);
	disable_delayed_work_sync(&server->work);
	fr_queues_open_no_more(&server->queues);
	leave(server);
}

struct fr_server *fr_server_alloc(struct fr_pool *pool)
{
	struct fr_server *server = kzalloc(sizeof(*server), GFP_KERNEL);

	if (!server)
		return NULL;
	server->pool = pool;
	server->link.transport = pool->transport;
	server->link.tos = pool->flags & FARMEM_RDMA_TOS ? pool->tos : -1;
	server->link.fail = fail_link;
	spin_lock_init(&server->lock);
	init_waitqueue_head(&server->link.wait);
	INIT_DELAYED_WORK(&server->work, server_work);
	disable_delayed_work(&server->work);
	fr_spares_init(server);
	server->wq = alloc_workqueue("farmem-server", WQ_MEM_RECLAIM | WQ_UNBOUND, 0);
	if (fr_session_init(server) || !server->wq || fr_queues_init(server) ||
	    fr_probe_init(&server->probe)) {
		fr_server_free(server);
		return NULL;
	}
	return server;
}

void fr_server_free(struct fr_server *server)
{
	if (server->wq)
		destroy_workqueue(server->wq);
	fr_probe_exit(&server->probe);
	fr_queues_exit(&server->queues);
	fr_session_exit(server);
	kfree_sensitive(server);
}
