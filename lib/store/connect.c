// SPDX-License-Identifier: MIT
/* Reaching a store by its name, and logging in to a server. */
#include <poll.h>
#include <stdio.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

#include "common/protocol/message.h"
#include "transport.h"

typedef struct transport *connector(const struct address *server, int timeout_ms,
				    const struct wire_hello *hello, union wire_message *challenge);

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
	return le32toh(reply->header.magic) == WIRE_MAGIC &&
	       le16toh(reply->header.version) == WIRE_VERSION && message_type(reply) == type &&
	       message_length(reply) == wire_length(type);
}

static int check_reply(const union wire_message *reply, enum wire_type type, const char *server)
{
	if (is_reply(reply, type))
		return 0;
	if (is_reply(reply, WIRE_ERROR) && le32toh(reply->error.code) == WIRE_DENIED)
		return fail(EACCES, "%s refused the key; use the server's own, with no NAT between",
			    server);
	if (is_reply(reply, WIRE_ERROR) && le32toh(reply->error.code) == WIRE_BUSY)
		return fail(EBUSY, "%s can take no more clients; see its log", server);
	return fail(EPROTO, "%s is not a farmemd that speaks this version", server);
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

static int log_in(struct transport *transport, const struct farmem_options *options,
		  const struct keyfile *key, const struct wire_handshake *handshake)
{
	union wire_message login, welcome;
	int err;

	message_begin(&login, WIRE_LOGIN, &(struct wire_header){ 0 });
	login.login.features = htole64(WIRE_FEATURE_OBJECTS);
	login.login.queues = htole32(WIRE_MIN_QUEUES);
	name_client(login.login.name, options->name);
	message_sign(&login, key, handshake);
	err = transport_ask(transport, &login.header, &welcome);
	if (!err)
		err = check_reply(&welcome, WIRE_WELCOME, options->store);
	if (err)
		return err;
	if (!message_is_genuine(&welcome, key, handshake))
		return fail(EACCES, "%s could not prove that it has the key", options->store);
	if (!(le64toh(welcome.welcome.features) & WIRE_FEATURE_OBJECTS))
		return fail(EPROTO, "%s does not serve objects; upgrade farmemd", options->store);
	return 0;
}

static struct transport *greet(connector *dial, const struct address *server,
			       const struct farmem_options *options, const struct keyfile *key)
{
	union wire_message hello, challenge;
	struct wire_handshake handshake;
	struct transport *transport;
	int err;

	message_begin(&hello, WIRE_HELLO, &(struct wire_header){ 0 });
	if (getentropy(hello.hello.nonce, WIRE_NONCE_LEN)) {
		fail_system("get", "random bytes");
		return NULL;
	}
	transport = dial(server, options->timeout_ms, &hello.hello, &challenge);
	if (!transport)
		return NULL;
	memcpy(handshake.client, hello.hello.nonce, WIRE_NONCE_LEN);
	memcpy(handshake.server, challenge.hello.nonce, WIRE_NONCE_LEN);
	handshake_set_address(&handshake, &server->socket.any);
	err = check_reply(&challenge, WIRE_CHALLENGE, options->store) ?:
		      log_in(transport, options, key, &handshake);
	if (!err)
		return transport;
	transport->close(transport);
	errno = -err;
	return NULL;
}

static struct transport *reach(connector *dial, const char *where,
			       const struct farmem_options *options)
{
	char why[KEYFILE_ERROR_LEN];
	struct transport *transport = NULL;
	struct address server;
	struct keyfile key;
	const char *problem = address_parse(where, &server) ?: address_resolve(&server);

	if (problem)
		set_error(EINVAL, "bad store '%s': %s", options->store, problem);
	else if (options->plugins)
		set_error(EINVAL, "a server has its own plug-ins; give farmemd --plugins instead");
	else if (!options->key)
		set_error(EINVAL, "%s needs a key file; name it in FARMEM_KEY", options->store);
	else if (keyfile_read(options->key, &key, why))
		set_error(EINVAL, "%s", why);
	else
		transport = greet(dial, &server, options, &key);
	keyfile_wipe(&key);
	return transport;
}

static const char *after(const char *text, const char *prefix)
{
	return strncmp(text, prefix, strlen(prefix)) ? NULL : text + strlen(prefix);
}

struct transport *transport_open(const struct farmem_options *options)
{
	const char *rest;

	if ((rest = after(options->store, "file:")))
		return file_open(rest, options->plugins);
	if ((rest = after(options->store, "tcp://")))
		return reach(tcp_connect, rest, options);
	if ((rest = after(options->store, "rdma://")))
		return reach(verbs_connect, rest, options);
	set_error(
		EINVAL,
		"unknown store '%s'; choose file:DIRECTORY, tcp://HOST[:PORT] or rdma://HOST[:PORT]",
		options->store);
	return NULL;
}
