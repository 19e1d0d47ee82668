// SPDX-License-Identifier: MIT
#include "session.h"

#include <openssl/crypto.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "common/protocol/message.h"

#define DEFAULT_TIMEOUT_MS 60000
/* A server starts on its grace time once a client has been silent for this long. */
#define SERVER_SILENCE_MS 15000
/* After this, a new connection is a better bet than the old one's ever slower retransmissions. */
#define LINK_TIMEOUT_MS 10000
/* For how long a refusal must last to be believed. */
#define REFUSED_MS 2000
#define MAX_PAUSE_MS 500

/*
 * Heaps need OpenSSL during and after the handlers of atexit(). Its first user decides whether it
 * cleans up among those, so this cannot wait until a heap is opened.
 */
static __attribute__((constructor)) void keep_openssl(void)
{
	OPENSSL_init_crypto(OPENSSL_INIT_NO_ATEXIT, NULL);
}

static void name_client(char name[WIRE_NAME_LEN], const char *wanted)
{
	if (wanted)
		snprintf(name, WIRE_NAME_LEN, "%s", wanted);
	else
		snprintf(name, WIRE_NAME_LEN, "%s[%d]", program_invocation_short_name, getpid());
	for (char *c = name; *c; c++)
		if (*c < ' ' || *c > '~')
			*c = '?';
}

static int describe(struct session *session, const char *where,
		    const struct farmem_options *options)
{
	const char *problem =
		address_parse(where, &session->server) ?: address_resolve(&session->server);
	char why[KEYFILE_ERROR_LEN];

	if (problem)
		return fail(EINVAL, "bad store '%s': %s", options->store, problem);
	if (options->plugins)
		return fail(EINVAL,
			    "a server has its own plug-ins; give farmemd --plugins instead");
	if (!options->key)
		return fail(EINVAL, "%s needs a key file; name it in FARMEM_KEY", options->store);
	if (keyfile_read(options->key, &session->key, why))
		return fail(EINVAL, "%s", why);
	name_client(session->name, options->name);
	session->store = strdup(options->store);
	return session->store ? 0 : fail_system("copy", "the store's name");
}

static int link_timeout(const struct session *session)
{
	return least(session->patience_ms, LINK_TIMEOUT_MS);
}

static int reach(struct session *session, connector *dial, const char *where,
		 const struct farmem_options *options)
{
	int err = describe(session, where, options);
	union wire_message message;
	const struct wire_welcome *welcome = &message.welcome;
	uint64_t kept_ms;

	if (err)
		return err;
	session->dial = dial;
	session->transport =
		session_connect(session, options->timeout_ms ?: DEFAULT_TIMEOUT_MS, &message);
	if (!session->transport)
		return -errno;
	if (!(le64toh(welcome->features) & WIRE_FEATURE_RESUME))
		return 0;
	memcpy(session->token, welcome->token, WIRE_TOKEN_LEN);
	kept_ms = SERVER_SILENCE_MS + le32toh(welcome->grace_seconds) * 1000ULL;
	session->patience_ms = options->timeout_ms ?: most(kept_ms, DEFAULT_TIMEOUT_MS);
	session->transport->timeout_ms = link_timeout(session);
	return 0;
}

static const char *after(const char *text, const char *prefix)
{
	return strncmp(text, prefix, strlen(prefix)) ? NULL : text + strlen(prefix);
}

int session_open(struct session *session, const struct farmem_options *options)
{
	const char *rest;

	if ((rest = after(options->store, "file:"))) {
		session->transport = file_open(rest, options->plugins);
		return session->transport ? 0 : -errno;
	}
	if ((rest = after(options->store, "tcp://")))
		return reach(session, tcp_connect, rest, options);
	if ((rest = after(options->store, "rdma://")))
		return reach(session, verbs_connect, rest, options);
	return fail(
		EINVAL,
		"unknown store '%s'; choose file:DIRECTORY, tcp://HOST[:PORT] or rdma://HOST[:PORT]",
		options->store);
}

static void hang_up(struct session *session)
{
	int error = errno;

	if (session->transport)
		session->transport->close(session->transport);
	session->transport = NULL;
	errno = error;
}

void session_close(struct session *session)
{
	hang_up(session);
	keyfile_wipe(&session->key);
	free(session->store);
	session->store = NULL;
}

void session_leave(struct session *session, unsigned int unanswered, int timeout_ms)
{
	struct transport *transport = session->transport;
	union wire_message message;
	const void *reply;
	size_t size;

	/* The last fails if OpenSSL was started before we were loaded, and has cleaned up. */
	if (!transport || !session->patience_ms || !OPENSSL_init_crypto(0, NULL))
		return;
	transport->timeout_ms = timeout_ms ?: transport->timeout_ms;
	while (unanswered--)
		if (transport->receive(transport, &reply, &size))
			return;
	message_begin(&message, WIRE_LEAVE, &(struct wire_header){ 0 });
	transport_ask(transport, &message.header, &message);
}

static int reconnect(struct session *session, int timeout_ms)
{
	union wire_message message;

	session->transport = session_connect(session, timeout_ms, &message);
	if (!session->transport)
		return -errno;
	session->transport->timeout_ms = link_timeout(session);
	if (!CRYPTO_memcmp(session->token, message.welcome.token, WIRE_TOKEN_LEN))
		return 0;
	session_leave(session, 0, 0);
	return fail(ESTALE, "%s has restarted, or its grace time had passed", session->store);
}

/*
 * If nobody listens, or what does has another key or protocol, the server has ended and the objects
 * with it. But a firewall may only say so, and a byte of the login may have changed on the way.
 */
static bool is_refusal(int err)
{
	return err == -ECONNREFUSED || err == -EACCES || err == -EPROTO;
}

static bool is_final(struct outage *outage, int err, uint64_t now)
{
	if (!is_refusal(err))
		outage->refused_since_ns = 0;
	else if (!outage->refused_since_ns)
		outage->refused_since_ns = now;
	else if (now - outage->refused_since_ns >= REFUSED_MS * NS_PER_MS)
		return true;
	return now >= outage->deadline_ns || err == -ESTALE || err == -EMSGSIZE;
}

int session_resume(struct session *session, struct outage *outage, int err)
{
	/* After the login, a server that breaks the protocol would only do so again. */
	if (!session->patience_ms || err == -EPROTO)
		return err;
	if (!outage->deadline_ns) {
		uint64_t waited_ms = err == -ETIMEDOUT ? link_timeout(session) : 0;

		outage->deadline_ns = now_ns() + (session->patience_ms - waited_ms) * NS_PER_MS;
	}
	for (uint64_t now; err && !is_final(outage, err, now = now_ns());) {
		uint64_t left_ms = divide_up(outage->deadline_ns - now, NS_PER_MS);

		/* Even then it tries once, so that the server can free the objects. */
		if (outage->pause_ms && load_acquire(&session->closing))
			break;
		hang_up(session);
		poll(NULL, 0, outage->pause_ms);
		outage->pause_ms = least(2 * outage->pause_ms + 10, MAX_PAUSE_MS);
		err = reconnect(session, least(left_ms, LINK_TIMEOUT_MS));
	}
	return err;
}
