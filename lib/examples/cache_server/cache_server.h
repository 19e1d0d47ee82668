/* SPDX-License-Identifier: MIT */
/*
 * A cache that speaks memcached's text protocol, with its items in far memory.
 *
 *	main.c		the options, the threads and the listening socket
 *	connection.c	a task for each client, and a task for each of its requests
 *	parse.c		from a line to requests
 *	commands.c	what each request does, as straight-line code
 *	items.c		the table, expiry and eviction
 *	buffer.c	bytes that grow
 */
#ifndef CACHE_SERVER_H
#define CACHE_SERVER_H

#include <libfarmem/containers.h>
#include <libfarmem/tasks.h>
#include <stdbool.h>

#define PROTOCOL_VERSION "1.6.0" /* of memcached, by which clients choose their commands */
#define MAX_KEY 250
#define MAX_VALUE (1 << 20)
#define WINDOW 64 /* requests of one connection that can be in progress */

/* clang-format off */
#define COUNTERS(X)                                                                              \
	X(total_connections) X(cmd_get) X(cmd_set) X(cmd_flush) X(cmd_touch) X(get_hits)         \
	X(get_misses) X(delete_hits) X(delete_misses) X(incr_hits) X(incr_misses) X(decr_hits)   \
	X(decr_misses) X(cas_hits) X(cas_misses) X(cas_badval) X(touch_hits) X(touch_misses)     \
	X(bytes_read) X(bytes_written) X(total_items) X(evictions) X(reclaimed)
/* clang-format on */

#define AS_FIELD(name) _Atomic uint64_t name;

extern struct server {
	struct farmem_heap *heap;
	unsigned int port, nr_threads;
	uint64_t started_ms;
	_Atomic uint64_t nr_connections;
	COUNTERS(AS_FIELD)
} server;

struct text {
	const char *bytes;
	size_t size;
};

/* Starts as zeros. Once it has failed to grow, it takes no more. */
struct buffer {
	char *bytes;
	size_t size, room;
	bool failed;
};

bool buffer_reserve(struct buffer *buffer, size_t more);
void buffer_add(struct buffer *buffer, const void *bytes, size_t size);
void buffer_add_string(struct buffer *buffer, const char *string);
void buffer_add_number(struct buffer *buffer, uint64_t number);
void buffer_free(struct buffer *buffer);

/* The order matters: groups are tested for by range. */
enum verb {
	GET,
	GETS,
	GAT, /* from here on they change their item */
	GATS,
	SET, /* from here to CAS they have data */
	ADD,
	REPLACE,
	APPEND,
	PREPEND,
	CAS,
	DELETE,
	INCR,
	DECR,
	TOUCH,
	TOO_LARGE, /* a set whose data is skipped */
	FLUSH_ALL, /* from here on they have no key */
	VERBOSITY,
	STATS, /* from here on they take no noreply */
	VERSION,
	QUIT,
	REFUSED, /* it has its answer already */
};

static inline bool is_retrieval(enum verb verb)
{
	return verb <= GATS;
}

/* One key of one command. Its texts lie in the connection's input. */
struct request {
	struct connection *connection;
	enum verb verb;
	struct text key; /* or the argument of stats */
	struct text data;
	uint32_t flags;
	int64_t exptime;
	uint64_t number; /* a cas unique or a delta */
	bool noreply;
	bool last; /* of a retrieval's keys */

	struct buffer reply;
	const char *answer; /* a line that follows that, or NULL */
};

/* parse.c */
struct parser {
	struct request retrieval; /* whose keys are being handed out */
	struct text keys;
	size_t skip; /* bytes of input that are to be ignored */
};

/*
 * Takes a request off the front of @input, or returns false if that needs more.
 * The input must not move while this returns true.
 */
bool parse_request(struct parser *parser, struct text *input, struct request *request);
bool parse_number(struct text text, uint64_t *number);
bool text_is(struct text text, const char *string);

/* commands.c */
void execute(struct farmem_thread *thread, struct request *request);

/* connection.c. Takes over @fd. */
void connection_start(struct farmem_tasks *tasks, int fd);

/* items.c. Those that return int give 0 or a negative errno. */
struct item {
	uint64_t cas;
	uint64_t expires_ms; /* 0 for never */
	uint32_t flags;
	char data[];
} __attribute__((packed));

/* An item that is being worked on. Most fit in @small, on the task's stack. */
struct copy {
	struct item *item;
	size_t size; /* of its data */
	size_t room;
	char small[16 << 10];
};

uint64_t now_ms(void);
uint64_t expiry_of(int64_t exptime);

void copy_init(struct copy *copy);
/* Keeps what it has, as far as that goes. */
int copy_resize(struct copy *copy, size_t size);
void copy_free(struct copy *copy);

int items_open(struct farmem_thread *thread);
size_t items_count(void);

/* Whoever changes an item holds this, from before reading it. */
struct farmem_mutex *item_mutex(struct text key);
/* Gives -ENOENT for one that has expired. */
int item_load(struct farmem_thread *thread, struct text key, struct copy *copy);
/* Evicts others if the store is full. */
int item_store(struct farmem_thread *thread, struct text key, const struct copy *copy);
int item_delete(struct farmem_thread *thread, struct text key);

/* With no item's mutex held. Call the second before each request. */
void items_flush_at(uint64_t when_ms);
int items_flush_if_due(struct farmem_thread *thread);
/* Looks at the next few items, and deletes those that have expired. */
void items_reclaim(struct farmem_thread *thread);

#endif
