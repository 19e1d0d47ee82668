/* SPDX-License-Identifier: GPL-2.0 */
/*
 * farmemd lends chunks of its memory to clients, who read and write them with
 * one-sided RDMA. It only keeps the books, so one thread does for all clients;
 * that thread never waits for a peer.
 *
 * A session is a client's claim on memory, and a link is its connection: a
 * control queue pair, and data queue pairs in the session's own protection
 * domain. A session outlives its link by the grace time.
 *
 * A client of libfarmem instead sends batches of operations, over its control
 * queue pair or over TCP. The same thread runs them, a bounded amount at a time.
 * All such clients together get one turn among the others, however many are busy.
 */
#ifndef FARMEMD_SERVER_H
#define FARMEMD_SERVER_H

#include <rdma/rdma_cma.h>
#include <sys/queue.h>

#include "common/protocol/address.h"
#include "common/protocol/engine.h"
#include "common/protocol/message.h"

#define MAX_SESSIONS 256 /* for paging, and as many again for objects */
#define MAX_STRANGERS 64 /* links that have not logged in */
#define LOGIN_MS 5000
#define SILENCE_MS 15000
#define PARTING_MS 1000
#define PEER_LEN 48

struct options {
	struct address listen, tcp; /* the port is 0 in one that is not given */
	uint64_t size, quota; /* whole chunks, in bytes */
	unsigned int grace_seconds;
	unsigned int queues;
	const char *key_path;
	const char *status_path;
	const char *plugins_path;
};

struct chunk {
	struct session *owner;
	struct ibv_mr *mr; /* NULL until the owner asks for it on the present device */
	uint32_t tag;
	LIST_ENTRY(chunk) entry; /* in the owner's list, or the free one */
};

struct session {
	TAILQ_ENTRY(session) entry;
	struct link *link;
	struct ibv_pd *pd;
	struct rdma_cm_id *anchor; /* keeps the device of @pd open, and hears when it goes */
	LIST_HEAD(, chunk) chunks;
	uint64_t bytes;
	uint64_t expires_ms; /* without a link */
	bool objects; /* it is libfarmem's, and ends with its link */
	bool ended; /* its chunks are being scrubbed */
	unsigned char token[WIRE_TOKEN_LEN];
	char name[WIRE_NAME_LEN];
	char peer[PEER_LEN];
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
	struct exchange exchanges[];
};

struct stream {
	int fd;
	bool greeted, blocked;
	size_t received; /* of the next request */
	const unsigned char *reply;
	size_t unsent;
};

struct link {
	union wire_message in, out; /* registered together */
	TAILQ_ENTRY(link) entry;
	struct session *session; /* NULL before it has logged in, and once it is parting */
	bool parting;
	int epoll; /* the one that watches it */
	uint32_t number;
	uint64_t expires_ms;
	struct wire_handshake handshake;
	char peer[PEER_LEN];
	struct objects *objects; /* once an object client has logged in */

	struct stream stream; /* over TCP, when there is no @id */
	struct rdma_cm_id *id;
	struct ibv_comp_channel *channel;
	struct ibv_cq *cq;
	struct ibv_mr *mr, *exchanges_mr;
	unsigned int nr_queues;
	struct rdma_cm_id *queues[WIRE_MAX_QUEUES];
};

struct server {
	struct options options;
	struct keyfile key;
	struct plugins plugins;
	uint64_t instance;
	uint64_t now_ms; /* stands still while the process does, so no client is blamed for that */
	int epoll;
	int heaps; /* the epoll of object clients' links, itself watched by @epoll */

	unsigned char *memory;
	const char *page_kind;
	struct chunk *chunks;
	uint32_t nr_chunks;
	uint64_t free_bytes;
	LIST_HEAD(, chunk) free_chunks;

	TAILQ_HEAD(, session) sessions;

	struct rdma_event_channel *events;
	struct rdma_cm_id *listener; /* NULL while the device is gone */
	struct ibv_context **devices;
	uint64_t next_survey_ms;
	int tcp;
	bool tcp_paused;
	TAILQ_HEAD(, link) links; /* oldest first */
	uint32_t last_link;

	uint64_t refused_peers;
	bool changed; /* since the status file was written */
};

/* options.c: exits after --help, --version or a mistake. */
void options_parse(int argc, char **argv, struct options *options);

/* log.c: keeps the server from ever waiting for a log on tmpfs. Exits on failure. */
void log_decouple(void);

/* locking.c: these exit on failure, unless the server has only TCP. */
void locking_check_limit(struct options *options);
bool locking_lock_all(const struct server *server);

/* memory.c: the first exits on failure. */
void memory_init(struct server *server);
struct chunk *chunk_take(struct server *server, struct session *owner, uint32_t tag);
void chunk_give_back(struct server *server, struct chunk *chunk);
bool chunk_describe(struct server *server, struct chunk *chunk, struct wire_chunk *description);
bool chunk_unregister(struct chunk *chunk);
unsigned char *chunk_memory(const struct server *server, const struct chunk *chunk);

/* session.c */
struct session *session_find(struct server *server, const struct wire_login *login,
			     const struct wire_handshake *handshake);
struct session *session_create(struct server *server, bool objects);
bool session_bind(struct session *session, struct rdma_cm_id *id);
void session_unbind(struct session *session);
void session_detach(struct server *server, struct session *session);
void session_end(struct server *server, struct session *session, const char *why);
uint64_t session_room(const struct server *server, const struct session *session);
void session_answer(struct server *server, struct session *session,
		    const union wire_message *request, union wire_message *reply);
void sessions_expire(struct server *server);
bool sessions_scrub(struct server *server);

/* objects.c: @depth is the number of exchanges. */
struct objects *objects_open(struct server *server, struct session *session, unsigned int depth);
void objects_close(struct objects *objects);

/* link.c: a text that these return is why the link must go. The caller lists a new link. */
struct link *link_create(struct server *server, const struct sockaddr *peer,
			 const struct sockaddr *local, bool tcp);
void link_greet(struct link *link, const struct wire_hello *hello);
const char *link_answer(struct server *server, struct link *link, size_t size);
const char *link_answer_batch(struct server *server, struct link *link, struct exchange *exchange,
			      size_t size, size_t *reply_size);
void link_poll(struct server *server, struct link *link);
void link_close(struct server *server, struct link *link, const char *why);
void links_expire(struct server *server);
void name_peer(const struct sockaddr *address, char peer[PEER_LEN]);

/* verbs.c */
void verbs_request(struct server *server, struct rdma_cm_id *id,
		   const struct rdma_conn_param *request);
const char *verbs_poll(struct server *server, struct link *link);
bool verbs_await_batches(struct link *link);
void verbs_close_queues(struct link *link);
void verbs_release(struct link *link);

/* tcp.c: the first two exit on failure. */
void tcp_bind(struct server *server);
void tcp_start(struct server *server);
void tcp_accept(struct server *server);
const char *tcp_poll(struct server *server, struct link *link);
void tcp_tick(struct server *server);

/* listener.c: the first two exit on failure. */
void listener_bind(struct server *server);
void listener_start(struct server *server);
void listener_poll(struct server *server);
void listener_tick(struct server *server);

/* status.c */
void status_log(const struct server *server);
bool status_write(const struct server *server);
void status_refused(struct server *server, const char *peer, const char *why);

/* main.c */
bool watch(struct server *server, int fd, void *owner);
void fill_randomly(void *bytes, size_t size);

#endif
