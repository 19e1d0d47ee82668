/* SPDX-License-Identifier: MIT */
/* A heap's stay at its store, which may outlast several connections. One thread uses it at a time. */
#ifndef LIBFARMEM_SESSION_H
#define LIBFARMEM_SESSION_H

#include "common/keyfile.h"
#include "transport.h"

typedef struct transport *connector(const struct address *server, int timeout_ms,
				    const struct wire_hello *hello, union wire_message *challenge);

struct session {
	struct transport *transport; /* NULL once it is closed */

	/* The rest is for a server. */
	connector *dial;
	struct address server;
	char *store; /* as the program named it */
	char name[WIRE_NAME_LEN];
	struct keyfile key;
	unsigned char token[WIRE_TOKEN_LEN];
	uint64_t patience_ms; /* for which an outage is ridden out; 0 if it cannot be resumed */
	bool closing; /* any thread may set it, to say that an outage is not worth waiting out */
};

/* A time without replies, in which connections may come and go. It starts as zeros. */
struct outage {
	uint64_t deadline_ns;
	uint64_t refused_since_ns;
	unsigned int pause_ms;
};

/* Reaches the store that @options names. session_close() follows even a failure. */
int session_open(struct session *session, const struct farmem_options *options);
void session_close(struct session *session);

/* The transport failed with @err. Returns 0 once there is a new one, and the same objects. */
int session_resume(struct session *session, struct outage *outage, int err);

/* Tries to have the server free the objects now. A @timeout_ms of 0 is the usual one. */
void session_leave(struct session *session, unsigned int unanswered, int timeout_ms);

/* connect.c: logs in, and asks for the session that has the token. */
struct transport *session_connect(const struct session *session, int timeout_ms,
				  union wire_message *welcome);

#endif
