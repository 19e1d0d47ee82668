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

#include "backends/store.h"
#include "transport.h"
#include "uapi/farmem_rdma.h"

/* A silent server is given up after FR_STALL_TICKS, or one tick more. */
#define FR_TICK (HZ / 2)
#define FR_STALL_TICKS 5
#define FR_REPLY_TIMEOUT (3 * HZ)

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
	u8 token[WIRE_TOKEN_LEN]; /* of the session that holds our chunks */
	u32 link;

	/* From the latest welcome. They count only once the pool has accepted the server. */
	u8 offered_token[WIRE_TOKEN_LEN];
	u64 offered_instance;
};

struct fr_server {
	/* What the data path reads. */
	bool up;
	bool draining;
	unsigned long down_since;
	struct fr_queue *queues[FR_NR_QUEUE_CLASSES];
	unsigned int nr_queues[FR_NR_QUEUE_CLASSES]; /* in use; changes only while down */
	struct fr_link link;

	struct fr_pool *pool;
	bool member;
	bool connected; /* it came up, and has not been disconnected since */
	struct farmem_rdma_address address;
	unsigned int lanes; /* CPUs that the queues were allocated for */

	spinlock_t lock; /* orders changes of @up and the link's error */
	int last_error;
	struct workqueue_struct *wq; /* its own, as one server's work may wait for another's */
	struct delayed_work work;
	struct fr_session session;

	/* Under the pool's lock. */
	unsigned long nr_replicas;
	u64 instance; /* when it was last accepted */
	bool has_strays; /* chunks of ours that no replica refers to */

	/* The server's word, which is good only for choosing among them. */
	u64 quota_bytes, room_bytes;
	u32 grace_seconds;

	u32 ping_us;
	u64 reconnects, resets;
	atomic64_t checksum_errors;
};

/* Pairs with the release in fr_server_fail(), which makes @down_since current. */
static inline bool fr_server_up(const struct fr_server *server)
{
	return smp_load_acquire(&server->up);
}

static inline bool fr_server_writable(const struct fr_server *server)
{
	return fr_server_up(server) && !READ_ONCE(server->draining);
}

static inline struct fr_queue *fr_server_queue(struct fr_server *server, enum fr_queue_class class)
{
	return &server->queues[class][raw_smp_processor_id() % READ_ONCE(server->nr_queues[class])];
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
void fr_server_watch(struct fr_server *server);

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
int fr_session_ping(struct fr_server *server);
void fr_session_leave(struct fr_server *server);
int fr_session_alloc(struct fr_server *server, u32 tag, struct wire_chunk *chunk);
int fr_session_free(struct fr_server *server, u32 id, u32 tag);
int fr_session_list(struct fr_server *server, u32 first_id, struct wire_chunk *chunks);

#endif
