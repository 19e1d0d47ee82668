// SPDX-License-Identifier: GPL-2.0
/* Links that have not logged in, and the handshake that admits them. All on the main thread. */
#include <stdlib.h>
#include <string.h>

#include "server.h"

void stranger_close(struct link *link, const char *why)
{
	if (!link->parting)
		status_refused(link->server, link->peer, why);
	TAILQ_REMOVE(&link->server->strangers, link, entry);
	link->transport->release(link);
	free(link);
}

void stranger_poll(struct link *link)
{
	const char *trouble = link->transport->poll(link);

	if (trouble)
		stranger_close(link, trouble);
}

void strangers_expire(struct server *server)
{
	for (struct link *link = TAILQ_FIRST(&server->strangers), *next; link; link = next) {
		next = TAILQ_NEXT(link, entry);
		if (server->now_ms >= link->expires_ms)
			stranger_close(link, "did not log in");
	}
}

/*
 * A crowd from one address pushes out its own oldest, and not another's handshake.
 * TCP is far easier to reach, so a crowd there never pushes out one over RDMA.
 */
static void make_room_for(const struct link *newcomer)
{
	struct link *link, *oldest = NULL, *own = NULL;
	unsigned int count = 0;

	TAILQ_FOREACH(link, &newcomer->server->strangers, entry) {
		if (link->transport != newcomer->transport)
			continue;
		count++;
		oldest = oldest ?: link;
		if (!own && !strcmp(link->peer, newcomer->peer))
			own = link;
	}
	if (count >= MAX_STRANGERS)
		stranger_close(own ?: oldest, "did not log in");
}

struct link *stranger_create(struct server *server, const struct transport *transport,
			     const struct sockaddr *peer, const struct sockaddr *local)
{
	struct link *link = calloc(1, sizeof(*link));

	if (!link)
		return NULL;
	link->server = server;
	link->transport = transport;
	link->number = ++server->last_link ?: ++server->last_link;
	link->expires_ms = server->now_ms + LOGIN_MS;
	name_peer(peer, link->peer);
	handshake_set_address(&link->handshake, local);
	make_room_for(link);
	return link;
}

/* Leaves the challenge in the link's @out. */
void stranger_greet(struct link *link, const struct wire_hello *hello)
{
	link->versions.offered = hello->header.version;
	link->versions.chosen =
		htole16(lesser(le16toh(hello->header.version), WIRE_NEWEST_VERSION));
	memcpy(link->handshake.client, hello->nonce, WIRE_NONCE_LEN);
	fill_randomly(link->handshake.server, WIRE_NONCE_LEN);
	message_begin(&link->out, WIRE_CHALLENGE, &hello->header);
	link->out.header.version = link->versions.chosen;
	memcpy(link->out.hello.nonce, link->handshake.server, WIRE_NONCE_LEN);
}

static bool may_page(const struct link *link)
{
	return link->transport == &verbs_transport || le16toh(link->versions.chosen) > WIRE_VERSION;
}

static void admit(struct link *link)
{
	struct server *server = link->server;
	const char *trouble;

	TAILQ_REMOVE(&server->strangers, link, entry);
	trouble = link_start(link);
	if (!trouble)
		return;
	TAILQ_INSERT_TAIL(&server->strangers, link, entry);
	link_refuse(link, WIRE_BUSY, trouble);
}

/* Answers the message in the link's @in. Unless this fails, the link may have left our hands. */
const char *stranger_log_in(struct link *link, size_t size)
{
	union wire_message request;
	enum wire_code code = message_parse(&link->in, size, false, &request);

	if (code != WIRE_OK && code != WIRE_UNSUPPORTED)
		return "sent a malformed message";
	if (message_type(&request) != WIRE_LOGIN)
		return "sent a request before logging in";

	link->login = request.login;
	if (!message_is_genuine(&request, &link->server->key, &link->handshake))
		link_refuse(link, WIRE_DENIED, "has another key, or dialled another address");
	else if (!wire_versions_agree(link->versions, link->login.versions))
		link_refuse(link, WIRE_DENIED, "had its protocol's version changed on the way");
	else if (!(le64toh(link->login.features) & WIRE_FEATURE_OBJECTS) && !may_page(link))
		link_refuse(link, WIRE_UNSUPPORTED, "wants to page over TCP with version 1");
	else
		admit(link);
	return NULL;
}
