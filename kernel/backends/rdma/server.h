/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The connection to one farmemd: a session for control messages, and queues for
 * one-sided reads and writes.
 *
 * Every failure enters fr_server_fail(), and the server's work then takes all of
 * its connections down and makes them anew. No transfer is given up while its
 * queue pair can still run it, so a late read never lands in a reused page. The
 * server destroys our old queue pairs before it welcomes us back, so a late
 * write never lands in a reused slot.
 */
#ifndef FARMEM_RDMA_SERVER_H
#define FARMEM_RDMA_SERVER_H

#include <linux/mutex.h>
#include <linux/wait.h>
#include <linux/workqueue.h>
#include <rdma/ib_verbs.h>
#include <rdma/rdma_cm.h>

#include "common/protocol/wire.h"
#include "backends/store.h"
#include "uapi/farmem_rdma.h"

/* A silent server is given up after FR_STALL_TICKS, or one tick more. */
#define FR_TICK (HZ / 2)
#define FR_STALL_TICKS 5
#define FR_REPLY_TIMEOUT (3 * HZ)

struct fr_pool;
struct fr_replica;
struct fr_server;

/* One reliable connection. */
struct fr_endpoint {
	struct fr_server *server;
	struct rdma_cm_id *id;
	enum rdma_cm_event_type reached;
	struct wire_hello greeting; /* what came with the server's acceptance */
};

/* One page on its way to or from one replica, on which it holds a reference. */
struct fr_transfer {
	struct farmem_io *io;
	struct fr_replica *replica;
	u64 dma;
	u32 checksum;
	u32 index; /* in @io */
};

enum fr_queue_class {
	FR_QUEUE_DEMAND,
	FR_QUEUE_BULK,
	FR_QUEUE_WRITE,
	FR_NR_QUEUE_CLASSES,
};

/* A queue outlives its connections, so a pointer to it is good as long as the pool is. */
struct fr_queue {
	spinlock_t lock;
	bool accepting;
	struct ib_cq *cq; /* NULL while it must not be polled */
	enum fr_queue_class class;

	/* Transfers complete in order: tail <= succeeded <= completed <= head. */
	u32 tail, succeeded, completed, head;
	u32 depth;
	struct fr_transfer *ring;

	/* The chain that is being built. */
	struct ib_rdma_wr *wrs;
	struct ib_sge *sges;
	u32 nr_wrs, nr_sges, max_sges;

	wait_queue_head_t space;
	struct work_struct reap;
	u32 watched_tail, stalled_ticks;
	struct fr_endpoint endpoint;
} ____cacheline_aligned;

/* Gathers transfers, to be posted with one completion. It holds @queue's lock. */
struct fr_chain {
	struct fr_queue *queue;
	bool polled; /* the submitter will spin, so ask for no interrupt */
};

struct fr_session {
	struct mutex lock; /* one call at a time; nests inside the pool's */
	struct fr_endpoint endpoint;
	struct ib_cq *cq;
	struct ib_cqe sent, received;
	atomic_t pending;
	union wire_message *request, *reply;
	u64 request_dma, reply_dma;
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
	struct ib_pd *pd;

	struct fr_pool *pool;
	bool member;
	struct farmem_rdma_address address;
	unsigned int lanes; /* CPUs that the queues were allocated for */

	spinlock_t lock; /* orders changes of @up and @error */
	int error; /* the first since the latest attempt to connect began */
	int last_error;
	wait_queue_head_t wait;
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

/* Waits for @condition, for a failure of @server, or for too long. Gives 0 or an errno. */
#define fr_server_wait(server, condition)                                                     \
	({                                                                                    \
		wait_event_timeout((server)->wait, (condition) || READ_ONCE((server)->error), \
				   FR_REPLY_TIMEOUT);                                         \
		(condition) ? 0 : (READ_ONCE((server)->error) ?: -ETIMEDOUT);                 \
	})

/* server.c */
struct fr_server *fr_server_alloc(struct fr_pool *pool);
void fr_server_free(struct fr_server *server);
int fr_server_start(struct fr_server *server, const struct farmem_rdma_address *address);
void fr_server_stop(struct fr_server *server);
void fr_server_fail(struct fr_server *server, int error);
void fr_server_watch(struct fr_server *server);

/* endpoint.c */
int fr_endpoint_resolve(struct fr_endpoint *endpoint);
int fr_endpoint_connect(struct fr_endpoint *endpoint, struct ib_cq *cq, struct ib_qp_cap cap,
			const struct wire_header *message);
void fr_endpoint_disconnect(struct fr_endpoint *endpoint);
void fr_endpoint_destroy_qp(struct fr_endpoint *endpoint);
void fr_endpoint_release(struct fr_endpoint *endpoint);

/* queue.c */
int fr_queue_init(struct fr_queue *queue, struct fr_server *server, enum fr_queue_class class);
void fr_queue_exit(struct fr_queue *queue);
int fr_queue_open(struct fr_queue *queue, u32 number);
void fr_queue_stop(struct fr_queue *queue);
void fr_queue_await_flush(struct fr_queue *queue, unsigned long deadline);
void fr_queue_close(struct fr_queue *queue);
void fr_queue_reap(struct fr_queue *queue);
void fr_queue_arm(struct fr_queue *queue);
bool fr_queue_stalled(struct fr_queue *queue);
int fr_chain_add(struct fr_chain *chain, struct fr_queue *queue, const struct fr_transfer *transfer,
		 u64 address, u32 rkey);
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
int fr_session_errno(const struct wire_error *error);

#endif
