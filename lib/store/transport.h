/* SPDX-License-Identifier: MIT */
/* What carries batches to a store and results back, in order. One thread uses it at a time. */
#ifndef LIBFARMEM_TRANSPORT_H
#define LIBFARMEM_TRANSPORT_H

#include <libfarmem/objects.h>

#include "common/protocol/address.h"
#include "common/protocol/wire_objects.h"
#include "lib/util.h"

struct transport {
	/* At most WIRE_WINDOW messages are unanswered, and each is built where this says. */
	void *(*buffer)(struct transport *transport);
	int (*send)(struct transport *transport, size_t size);
	/* The reply has at least a header's bytes, and is good until the next call of any. */
	int (*receive)(struct transport *transport, const void **reply, size_t *size);
	void (*close)(struct transport *transport);
	int timeout_ms; /* for each wait; its user may change it */
};

struct transport *file_open(const char *directory, const char *plugins);

/* These exchange the greetings. */
struct transport *tcp_connect(const struct address *server, int timeout_ms,
			      const struct wire_hello *hello, union wire_message *challenge);
struct transport *verbs_connect(const struct address *server, int timeout_ms,
				const struct wire_hello *hello, union wire_message *challenge);

/* After the welcome: from now on, TLS protects all that @transport of tcp_connect() carries. */
int tcp_secure(struct transport *transport, const unsigned char secret[WIRE_PROOF_LEN]);

/* connect.c. Sends @request, and copies the reply. */
int transport_ask(struct transport *transport, const struct wire_header *request,
		  union wire_message *reply);
/* Sets @tos to the traffic class in $FARMEM_TOS, or to -1 if there is none. */
int transport_tos(int *tos);
/* Returns 0 once poll() finds any of them ready. */
struct pollfd;
int transport_wait(struct pollfd *fds, int count, int timeout_ms);

#endif
