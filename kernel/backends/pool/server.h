/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The connection to one farmemd: a link for control messages, and queues for reads and writes.
 *
 * Every failure enters fr_server_fail(), and the server's work then takes all of
 * its connections down and makes them anew. No transfer is given up while the
 * transport can still run it, so a late read never lands in a reused page. The
 * server closes our old queues before it welcomes us back, so a late write never
 * lands in a reused slot.
 */
#ifndef FARMEM_POOL_SERVER_H
#define FARMEM_POOL_SERVER_H

#include <linux/mutex.h>
#include <linux/rbtree.h>

#include "backends/store.h"
#include "cipher.h"
#include "transport.h"
#include "uapi/farmem_rdma.h"

/* A silent server is given up after FR_STALL_TICKS, or one tick more. */
#define FR_TICK (HZ / 2)
#define FR_STALL_TICKS 5
#define FR_REPLY_TIMEOUT (3 * HZ)

#define FR_MAX_SPARES 32

struct fr_pool;

/* Gathers transfers, to be sent together. It holds @queue's lock. */
struct fr_chain {
	struct fr_queue *queue;
	bool polled; /* the submitter will spin, so ask for no interrupt */
};

struct fr_session {
	struct mutex lock; /* one call at a time; nests inside the pool's */
	u32 reply_length;
	u32 sequence;
	struct wire_handshake handshake;
	struct wire_versions versions;
	u8 token[WIRE_TOKEN_LEN]; /* of the session that holds our chunks */
	u32 link;
	u32 last_tag; /* each chunk gets a new one, which tells it from others with its id */
	bool overdue; /* a reply is late, and no other request can be made until it comes */

	/* From the latest welcome. They count only once the pool has accepted the server. */
	u8 offered_token[WIRE_TOKEN_LEN];
	u64 offered_instance;
};

struct fr_queue_set {
	struct fr_queue *queues[FR_NR_QUEUE_CLASSES];
	unsigned int nr_open[FR_NR_QUEUE_CLASSES];
	unsigned int lanes, granted_lanes; /* CPUs that the queues were allocated and granted for */
	u32 next_number; /* for WIRE_JOIN */
	struct delayed_work grow;
	unsigned int grow_delay;
	u32 succeeded; /* the sum over the queues, at the last tick */
	int idle_ticks; /* since that sum changed */
};

struct fr_spares {
	spinlock_t lock; /* innermost */
	struct wire_chunk chunks[FR_MAX_SPARES];
	unsigned int count, wanted;
	bool returning; /* one more, which the server's room does not count yet */
	unsigned long taken_tick;
	struct work_struct work;
};

struct fr_probe {
	struct page *expected, *found;
	/* What a page that the server holds must match, in place of @expected. */
	u32 checksum;
	struct fr_seal seal;
	int status; /* of its one transfer */
};

struct fr_server {
	/* What the data path reads. */
	bool up;
	bool draining;
	unsigned long down_tick;
	struct fr_queue_set queues;
	struct fr_link link;

	struct fr_pool *pool;
	bool member;
	bool proven; /* this connection has passed the probe */
	struct farmem_rdma_address address;

	spinlock_t lock; /* orders changes of @up and the link's error */
	int last_error;
	unsigned long down_since; /* in jiffies, for the status */
	struct workqueue_struct *wq; /* its own, as one server's work may wait for another's */
	struct fr_session session;
	struct fr_spares spares;
	struct fr_probe probe;
	bool has_strays; /* chunks of ours that are neither replicas nor spares */

	/* The work's own. */
	struct delayed_work work;
	bool connected; /* it came up, and has not been disconnected since */
	unsigned long up_tick;
	unsigned int failures, timeouts; /* since a connection last proved stable */

	/* Under the pool's lock. */
	struct rb_root replicas; /* by their chunks' ids */
	unsigned long nr_replicas;
	u64 instance; /* when it was last accepted */

	/* The server's word, which is good only for choosing among them. */
	u64 quota_bytes, room_bytes;
	u32 grace_seconds;

	u32 ping_us;
	u64 reconnects, resets;
	atomic64_t checksum_errors;
};

/* Pairs with the release in fr_server_fail(), which makes @down_tick current. */
static inline bool fr_server_up(const struct fr_server *server)
{
	return smp_load_acquire(&server->up);
}

static inline bool fr_server_writable(const struct fr_server *server)
{
	return fr_server_up(server) && !READ_ONCE(server->draining);
}

/* Where a CPU stands in the row of all CPUs, as a fraction of 2^32. */
DECLARE_PER_CPU(u32, fr_cpu_position);

/* While the server is down, this gives a queue that accepts nothing. */
static inline struct fr_queue *fr_server_queue(struct fr_server *server, enum fr_queue_class class)
{
	struct fr_queue_set *set = &server->queues;

	return &set->queues[class][reciprocal_scale(this_cpu_read(fr_cpu_position),
						    READ_ONCE(set->nr_open[class]))];
}

static inline struct fr_server *fr_link_server(struct fr_link *link)
{
	return container_of(link, struct fr_server, link);
}

/* server.c */
struct fr_server *fr_server_alloc(struct fr_pool *pool);
void fr_server_free(struct fr_server *server);
int fr_server_start(struct fr_server *server, const struct farmem_rdma_address *address);
void fr_server_stop(struct fr_server *server);
void fr_server_fail(struct fr_server *server, int error);

/* queue_set.c */
int fr_queues_init(struct fr_server *server);
void fr_queues_exit(struct fr_queue_set *set);
unsigned int fr_queues_wanted(struct fr_queue_set *set);
int fr_queues_open_first(struct fr_queue_set *set, u32 granted);
void fr_queues_open_rest(struct fr_server *server);
void fr_queues_open_no_more(struct fr_queue_set *set);
void fr_queues_close(struct fr_queue_set *set);
void fr_queues_watch(struct fr_server *server);
bool fr_queues_are_moving(struct fr_queue_set *set);

/* spares.c */
void fr_spares_init(struct fr_server *server);
void fr_spares_tend(struct fr_server *server);
bool fr_spares_add(struct fr_server *server, const struct wire_chunk *chunk);
bool fr_spares_include(struct fr_server *server, const struct wire_chunk *chunk);
int fr_spares_peek(struct fr_server *server, struct wire_chunk *chunk);
void fr_spares_forget(struct fr_server *server);
u64 fr_spares_bytes(struct fr_server *server);
u64 fr_spares_room(struct fr_server *server);
void fr_spares_set_room(struct fr_server *server, u64 room_bytes);
int fr_chunk_take(struct fr_server *server, struct wire_chunk *chunk, bool may_wait);
void fr_chunk_put(struct fr_server *server, const struct wire_chunk *chunk);
void fr_chunk_free(struct fr_server *server, const struct wire_chunk *chunk);

/* probe.c */
int fr_probe_init(struct fr_probe *probe);
void fr_probe_exit(struct fr_probe *probe);
int fr_probe_run(struct fr_server *server);
void fr_probe_late(struct fr_server *server);
void fr_probe_transferred(struct fr_server *server, bool succeeded);

/* queue.c */
int fr_queue_init(struct fr_queue *queue, struct fr_server *server, enum fr_queue_class class,
		  int cpu);
void fr_queue_exit(struct fr_queue *queue);
int fr_queue_open(struct fr_queue *queue, u32 number);
void fr_queue_stop(struct fr_queue *queue);
void fr_queue_await_flush(struct fr_queue *queue, unsigned long deadline);
void fr_queue_close(struct fr_queue *queue);
void fr_queue_reap(struct fr_queue *queue);
void fr_queue_arm(struct fr_queue *queue);
bool fr_queue_stalled(struct fr_queue *queue);
int fr_chain_add(struct fr_chain *chain, struct fr_queue *queue,
		 const struct fr_transfer *transfer);
void fr_chain_post(struct fr_chain *chain);

/* session.c */
int fr_session_init(struct fr_server *server);
void fr_session_exit(struct fr_server *server);
int fr_session_open(struct fr_server *server, u32 *queues);
void fr_session_close(struct fr_server *server);
int fr_session_sign_join(struct fr_server *server, u32 number, struct wire_join *join);
unsigned long fr_session_patience(struct fr_server *server);
int fr_session_ping(struct fr_server *server);
int fr_session_try_long_reply(struct fr_server *server);
void fr_session_leave(struct fr_server *server);
int fr_session_alloc(struct fr_server *server, struct wire_chunk *chunk);
int fr_session_free(struct fr_server *server, const struct wire_chunk *chunk);
int fr_session_list(struct fr_server *server, u32 first_id, struct wire_chunk *chunks);

#endif
