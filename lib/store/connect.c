// SPDX-License-Identifier: MIT
/* Connecting to a server, and logging in. */
#include <poll.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

#include "common/protocol/message.h"
#include "session.h"

int transport_wait(struct pollfd *fds, int count, int timeout_ms)
{
	/* A steady rain of signals must not put the end off for ever. */
	for (int left = timeout_ms; left > 0;) {
		struct timespec before, after;
		int ready;

		clock_gettime(CLOCK_MONOTONIC, &before);
		ready = poll(fds, count, left);
		if (ready > 0)
			return 0;
		if (!ready)
			break;
		if (errno != EINTR)
			return fail_system("wait for", "the server");
		clock_gettime(CLOCK_MONOTONIC, &after);
		left -= (after.tv_sec - before.tv_sec) * 1000 + after.tv_nsec / 1000000 -
			before.tv_nsec / 1000000;
	}
	if (poll(fds, count, 0) > 0)
		return 0;
	return fail(ETIMEDOUT, "the server did not answer in %d ms", timeout_ms);
}

int transport_tos(int *tos)
{
	const char *text = secure_getenv("FARMEM_TOS");
	unsigned long number;

	*tos = -1;
	if (!text || !*text)
		return 0;
	number = strtoul(text, NULL, 10);
	if (text[strspn(text, "0123456789")] || number > UINT8_MAX)
		return fail(EINVAL, "bad FARMEM_TOS '%s'; give a whole number from 0 to 255", text);
	*tos = (int)number;
	return 0;
}

int transport_ask(struct transport *transport, const struct wire_header *request,
		  union wire_message *reply)
{
	const void *bytes;
	size_t size;
	int err;

	memcpy(transport->buffer(transport), request, le32toh(request->length));
	err = transport->send(transport, le32toh(request->length));
	if (!err)
		err = transport->receive(transport, &bytes, &size);
	if (err)
		return err;
	memset(reply, 0, sizeof(*reply));
	memcpy(reply, bytes, least(size, sizeof(*reply)));
	if (message_length(reply) != size)
		return fail(EPROTO, "the server sent a malformed reply");
	return 0;
}

static bool is_reply(const union wire_message *reply, enum wire_type type)
{
	unsigned int newest = type == WIRE_CHALLENGE ? WIRE_NEWEST_VERSION : WIRE_VERSION;
	unsigned int version = le16toh(reply->header.version);

	return le32toh(reply->header.magic) == WIRE_MAGIC && version >= WIRE_VERSION &&
	       version <= newest && message_type(reply) == type &&
	       message_length(reply) == wire_length(type);
}

static int check_reply(const union wire_message *reply, enum wire_type type, const char *server)
{
	if (is_reply(reply, type))
		return 0;
	if (is_reply(reply, WIRE_ERROR) && le32toh(reply->error.code) == WIRE_DENIED)
		return fail(EACCES,
			    "%s refused the key; use the server's own, with nothing between that "
			    "changes addresses or messages",
			    server);
	if (is_reply(reply, WIRE_ERROR) && le32toh(reply->error.code) == WIRE_BUSY)
		return fail(EBUSY, "%s can take no more clients; see its log", server);
	return fail(EPROTO, "%s is not a farmemd that speaks this version", server);
}

static int log_in(struct transport *transport, const struct session *session,
		  const struct wire_handshake *handshake, struct wire_versions versions,
		  union wire_message *welcome)
{
	union wire_message login;
	int err;

	message_begin(&login, WIRE_LOGIN, &(struct wire_header){ 0 });
	login.login.features = htole64(WIRE_FEATURE_OBJECTS | WIRE_FEATURE_RESUME);
	login.login.queues = htole32(WIRE_MIN_QUEUES);
	login.login.versions = versions;
	memcpy(login.login.name, session->name, WIRE_NAME_LEN);
	message_claim(&login.login, session->token, &session->key, handshake);
	message_sign(&login, &session->key, handshake);
	err = transport_ask(transport, &login.header, welcome);
	if (!err)
		err = check_reply(welcome, WIRE_WELCOME, session->store);
	if (err)
		return err;
	if (!message_is_genuine(welcome, &session->key, handshake))
		return fail(EACCES, "%s could not prove that it has the key", session->store);
	if (!wire_versions_agree(versions, welcome->welcome.versions))
		return fail(EACCES, "the protocol's version was changed on the way to %s",
			    session->store);
	if (!(le64toh(welcome->welcome.features) & WIRE_FEATURE_OBJECTS))
		return fail(EPROTO, "%s does not serve objects; upgrade farmemd", session->store);
	return 0;
}

static int start_tls(struct transport *transport, const struct keyfile *key,
		     const struct wire_handshake *handshake)
{
	unsigned char secret[WIRE_PROOF_LEN];
	int err = handshake_secret(handshake, key, secret) ?
			  tcp_secure(transport, secret) :
			  fail(ENOMEM, "OpenSSL cannot derive a key");

	explicit_bzero(secret, sizeof(secret));
	return err;
}

struct transport *session_connect(const struct session *session, int timeout_ms,
				  union wire_message *welcome)
{
	union wire_message hello, challenge;
	struct wire_handshake handshake;
	struct wire_versions versions;
	struct transport *transport;
	int err;

	message_begin(&hello, WIRE_HELLO, &(struct wire_header){ 0 });
	hello.header.version = htole16(WIRE_NEWEST_VERSION);
	if (getentropy(hello.hello.nonce, WIRE_NONCE_LEN)) {
		fail_system("get", "random bytes");
		return NULL;
	}
	transport = session->dial(&session->server, timeout_ms, &hello.hello, &challenge);
	if (!transport)
		return NULL;
	memcpy(handshake.client, hello.hello.nonce, WIRE_NONCE_LEN);
	memcpy(handshake.server, challenge.hello.nonce, WIRE_NONCE_LEN);
	handshake_set_address(&handshake, &session->server.socket.any);
	versions = (struct wire_versions){ hello.header.version, challenge.header.version };
	err = check_reply(&challenge, WIRE_CHALLENGE, session->store) ?:
		      log_in(transport, session, &handshake, versions, welcome);
	if (!err && session->dial == tcp_connect && le16toh(versions.chosen) > WIRE_VERSION)
		err = start_tls(transport, &session->key, &handshake);
	if (!err)
		return transport;
	transport->close(transport);
	errno = -err;
	return NULL;
}
