/* SPDX-License-Identifier: GPL-2.0 */
/*
 * farmemd lends chunks of its memory. A paging client reads and writes them with
 * one-sided RDMA, or by requests over TCP. A client of libfarmem sends batches of
 * operations on them.
 *
 * A session is a client's claim on memory, and a link is its connection: one for
 * control, and queues for pages. A session outlives its link by the grace time.
 *
 * No thread serves two clients that have logged in, so a client that floods the
 * server, never reads, computes for long or waits for a card's firmware holds up
 * only itself:
 *
 *  - The main thread accepts connections and checks their proofs. It never waits
 *    for a peer. A link that has not logged in is a stranger, and is its alone.
 *  - Each link that has logged in has a thread, which answers its requests and in
 *    the end takes it down. Each queue over TCP has one too.
 *  - The janitor clears up after sessions that have no link, and scrubs chunks.
 *
 * One lock guards what they share. Nobody holds it across a verb, a socket call
 * that may block, a scrub or an operation on objects. A session's holder is its
 * link's thread, or the janitor while it tends it; the holder alone uses the
 * session's list of chunks, its registrations and its objects, without the lock.
 */
#ifndef FARMEMD_SERVER_H
#define FARMEMD_SERVER_H

#include <pthread.h>
#include <rdma/rdma_cma.h>
#include <stdatomic.h>
#include <sys/queue.h>

#include "common/protocol/address.h"
#include "common/protocol/engine.h"
#include "common/protocol/message.h"
#include "common/protocol/polling.h"

#define MAX_SESSIONS 256 /* for paging, and as many again for objects */
#define MAX_STRANGERS 64 /* on each transport */
#define MAX_TCP_QUEUES 48 /* of one link */
#define LOGIN_MS 5000
#define SILENCE_MS 15000
#define PARTING_MS 1000
#define PEER_LEN 64
#define STACK_BYTES (128 << 10) /* a thread's stack counts against RLIMIT_MEMLOCK */

struct options {
	struct address listen, tcp; /* the port is 0 in one that is not given */
	uint64_t size, quota; /* whole chunks, in bytes */
	unsigned int grace_seconds;
	unsigned int queues;
	int tos; /* -1 to answer in the client's traffic class */
	const char *key_path;
	const char *status_path;
	const char *plugins_path;
};

struct chunk {
	struct session *owner; /* stays, and pays for the chunk, while it has users */
	atomic_uint users; /* the owner, and requests over TCP that are copying its bytes */
	atomic_uint lease; /* its rkey over TCP; 0 once the owner has given it back */
	struct ibv_mr *mr; /* NULL until the owner asks for it on the present device */
	uint32_t tag;
	bool exposed; /* the device would not give it up */
	LIST_ENTRY(chunk) entry; /* in the owner's list, or the clean or the dirty one */
};

/* A paging session's hold on an RDMA device. */
struct binding {
	struct ibv_pd *pd;
	struct rdma_cm_id *anchor; /* keeps the device of @pd open, and hears when it goes */
	bool gone; /* the device is going away */
	uint64_t max_bytes; /* that all sessions together can register on the device */
	unsigned int max_queues; /* likewise */
	uint64_t full_until_ms; /* the device has refused a registration */
};

struct session {
	TAILQ_ENTRY(session) entry;
	struct link *link;
	struct link *heir; /* has logged in, and waits for the holder to let go */
	bool tended; /* the janitor is its holder */
	bool ended; /* it cannot be resumed, and its chunks go back to the pool */
	uint64_t features;
	uint64_t expires_ms; /* without a link */
	uint64_t bytes;
	uint64_t returning_bytes; /* of those, in freed chunks that a request is still using */
	LIST_HEAD(, chunk) chunks;
	struct binding binding;
	struct objects *objects;
	unsigned char token[WIRE_TOKEN_LEN];
	char name[WIRE_NAME_LEN];
	char peer[PEER_LEN];
	const char *transport; /* of its latest link */
};

struct exchange {
	unsigned char in[WIRE_MAX_BATCH], out[WIRE_MAX_BATCH];
};

struct objects {
	struct server *server;
	struct session *session;
	struct chunk **regions;
	uint32_t nr_regions;
	struct engine engine;
	uint64_t batches; /* that have run; the last WIRE_WINDOW replies are in @exchanges */
	struct exchange exchanges[WIRE_WINDOW];
};

/* What carries a link. A text that one of these returns is why the link must go. */
struct transport {
	const char *name;
	/* The main thread: handles what a stranger has sent. Unless it fails, @link may be gone. */
	const char *(*poll)(struct link *link);
	/* The main thread: stops watching @link, which is about to get a thread. */
	bool (*hand_over)(struct link *link);
	/* Any thread, under the lock: makes receive() and send() fail rather than wait. */
	void (*interrupt)(struct link *link);

	/* Before the welcome: gets ready for the session's requests, and grants @queues at most. */
	const char *(*prepare)(struct link *link, unsigned int queues);
	/* Waits for a request, which is good until the next send(). */
	const char *(*receive)(struct link *link, const void **request, size_t *size);
	/* @reply is the link's @out, or that of one of the session's exchanges. */
	const char *(*send)(struct link *link, const void *reply, size_t size);
	/* After this, nothing that the client has sent can still land in its chunks. */
	void (*close_queues)(struct link *link);
	void (*release)(struct link *link);
};

struct tcp_link {
	int fd;
	size_t received; /* of the next message */
	struct tls *tls;
	bool secured; /* @tls is in use */
	struct tcp_queue *queues[MAX_TCP_QUEUES];
};

struct rdma_link {
	struct rdma_cm_id *id;
	struct rdma_event_channel *events; /* of @id and @queues, once it has a thread */
	int alarm; /* an eventfd that interrupts the thread */
	struct ibv_comp_channel *channel;
	struct ibv_cq *cq;
	struct polling polling;
	struct ibv_mr *mr, *exchanges_mr;
	void *request; /* the buffer that is being answered */
	size_t request_size;
	const char *trouble; /* what a completion has told of */
	bool joining; /* the main thread is adding a queue */
	struct rdma_cm_id *queues[WIRE_MAX_QUEUES];
};

struct link {
	union wire_message in, out; /* registered together */
	TAILQ_ENTRY(link) entry; /* among the strangers, or the links */
	struct server *server;
	const struct transport *transport;
	uint32_t number;
	char peer[PEER_LEN];
	struct wire_versions versions; /* zeros until it is greeted */
	struct wire_handshake handshake;
	struct wire_login login;
	bool parting; /* it stays just long enough for its last reply to arrive */

	struct session *session;
	unsigned int nr_queues; /* that it may join; 0 once they are being closed */
	_Atomic uint64_t expires_ms;
	const char *_Atomic trouble; /* the first reason why it must go */

	union {
		struct tcp_link tcp;
		struct rdma_link rdma;
	};
};

struct server {
	/* These do not change once it is serving. */
	struct options options;
	struct keyfile key;
	struct plugins plugins;
	uint64_t instance;
	uint64_t lock_limit; /* RLIMIT_MEMLOCK, or RLIM_INFINITY if it does not bind */
	unsigned char *memory;
	const char *page_kind;
	struct chunk *chunks;
	uint32_t nr_chunks;

	/* Stands still while the process does, so no client is blamed for that. */
	_Atomic uint64_t now_ms;

	/* The main thread's. */
	int epoll;
	struct rdma_event_channel *events; /* NULL until there has been a device */
	struct rdma_cm_id *listener; /* NULL while the device is gone */
	struct ibv_context **devices;
	uint64_t next_survey_ms;
	int tcp;
	bool tcp_paused;
	TAILQ_HEAD(, link) strangers; /* oldest first */
	uint32_t last_link;

	pthread_mutex_t lock;
	pthread_cond_t progress; /* a holder has let go, a join has ended or a chunk is free */
	pthread_cond_t chores; /* for the janitor */
	uint64_t free_bytes; /* clean, dirty, or being scrubbed by the janitor */
	LIST_HEAD(, chunk) clean, dirty;
	uint32_t last_lease;
	TAILQ_HEAD(, session) sessions;
	TAILQ_HEAD(, link) links;
	uint64_t refused_peers;
	bool changed; /* since the status file was written */
};

static inline void server_lock(struct server *server)
{
	pthread_mutex_lock(&server->lock);
}

static inline void server_unlock(struct server *server)
{
	pthread_mutex_unlock(&server->lock);
}

static inline bool session_has_objects(const struct session *session)
{
	return session->features & WIRE_FEATURE_OBJECTS;
}

static inline bool session_is_resumable(const struct session *session)
{
	return !session_has_objects(session) || session->features & WIRE_FEATURE_RESUME;
}

static inline uint64_t lesser(uint64_t a, uint64_t b)
{
	return a < b ? a : b;
}

/* Below, the caller holds the lock for a function whose name ends in _locked, and for no other. */

/* options.c: exits after --help, --version or a mistake. */
void options_parse(int argc, char **argv, struct options *options);

/* log.c: keeps the server from ever waiting for a log on tmpfs. Exits on failure. */
void log_decouple(void);

/* system.c: the thread is detached if @thread is NULL. False, with errno set, on failure. */
bool thread_start(pthread_t *thread, size_t stack_bytes, void *(*run)(void *), void *argument);
bool watch(struct server *server, int fd, void *owner);
void unwatch(struct server *server, int fd);
void fill_randomly(void *bytes, size_t size);
void resolve_own_address(struct address *address, const char *option);
void name_peer(const struct sockaddr *address, char peer[PEER_LEN]);

/* locking.c: the first two exit on failure, unless the server has only TCP. */
void locking_check_limit(struct server *server);
bool locking_lock_all(const struct server *server);
size_t locking_plugin_stack(const struct server *server);

/* memory.c: the first exits on failure. @node is the NUMA node to prefer, or -1. */
void memory_init(struct server *server, int node);
bool memory_scrub_locked(struct server *server);
struct chunk *chunk_take_locked(struct server *server, struct session *owner, uint32_t tag);
void chunk_give_back(struct server *server, struct chunk *chunk);
struct chunk *chunk_get(struct server *server, const struct session *owner, uint64_t id,
			uint32_t lease);
void chunk_put(struct server *server, struct chunk *chunk);
unsigned char *chunk_memory(const struct server *server, const struct chunk *chunk);

/* device.c: the holder calls those that take a session, apart from the last two. */
int device_node(const struct server *server);
void device_warn_of_limits(const struct server *server, struct ibv_context *device);
bool device_bind(struct server *server, struct session *session, struct rdma_cm_id *id);
void device_unbind(struct server *server, struct session *session);
bool device_register(struct server *server, struct chunk *chunk);
bool device_unregister(struct server *server, struct chunk *chunk);
uint64_t device_room_locked(const struct server *server, const struct session *session);
unsigned int device_queues_locked(const struct server *server, const struct session *session);

/* session.c */
struct session *session_open_locked(struct server *server, const struct link *link);
void session_detach_locked(struct server *server, struct session *session);
void session_end_locked(struct server *server, struct session *session, const char *why);
void sessions_expire_locked(struct server *server);
struct chunk *session_take(struct server *server, struct session *session, uint32_t tag,
			   uint64_t wanted);
void session_answer(struct server *server, struct session *session,
		    const union wire_message *request, union wire_message *reply);

/* janitor.c: exits on failure. */
void janitor_start(struct server *server);

/* objects.c */
struct objects *objects_open(struct server *server, struct session *session);
const void *objects_answer(struct objects *objects, const void *batch, size_t size);
void objects_close(struct objects *objects);

/* stranger.c, for the main thread. The caller lists a new stranger. */
struct link *stranger_create(struct server *server, const struct transport *transport,
			     const struct sockaddr *peer, const struct sockaddr *local);
void stranger_greet(struct link *link, const struct wire_hello *hello);
const char *stranger_log_in(struct link *link, size_t size);
void stranger_poll(struct link *link);
void stranger_close(struct link *link, const char *why);
void strangers_expire(struct server *server);

/* link.c */
const char *link_start(struct link *link);
void link_refuse(struct link *link, enum wire_code code, const char *why);
void link_interrupt_locked(struct link *link, const char *why);
enum wire_code link_to_join_locked(struct server *server, const struct transport *transport,
				   const union wire_message *join, struct link **link);
void links_expire_locked(struct server *server);

/* verbs.c */
extern const struct transport verbs_transport;
void verbs_request(struct server *server, struct rdma_cm_id *id,
		   const struct rdma_conn_param *request);

/* tcp.c: the first two exit on failure. */
void tcp_bind(struct server *server);
void tcp_start(struct server *server);
void tcp_accept(struct server *server);
void tcp_tick(struct server *server);

/* tcp_queue.c: a queue that has started owns @fd. Closing waits for its thread. */
struct tcp_queue *tcp_queue_start(struct link *link, int fd, const struct wire_header *join);
void tcp_queue_stop(struct tcp_queue *queue);
void tcp_queue_close(struct tcp_queue *queue);

/* listener.c: the first two exit on failure. */
void listener_bind(struct server *server);
void listener_start(struct server *server);
void listener_poll(struct server *server);
void listener_tick(struct server *server);

/* status.c */
void status_log_locked(const struct server *server);
bool status_write(struct server *server);
void status_touch(struct server *server);
void status_refused(struct server *server, const char *peer, const char *why);

#endif
