// SPDX-License-Identifier: GPL-2.0
/* Sessions, and the requests of clients that have logged in. */
#include <err.h>
#include <stdlib.h>

#include "common/size.h"
#include "server.h"

struct session *session_find(struct server *server, const struct wire_login *login,
			     const struct wire_handshake *handshake)
{
	struct session *session;

	TAILQ_FOREACH(session, &server->sessions, entry)
		if (!session->ended && !session->objects &&
		    message_claims(login, session->token, &server->key, handshake))
			return session;
	return NULL;
}

/* Each kind has its own limit: heaps must not keep a paging client out. */
struct session *session_create(struct server *server, bool objects)
{
	struct session *session;
	unsigned int count = 0;

	TAILQ_FOREACH(session, &server->sessions, entry)
		count += session->objects == objects;
	if (count == MAX_SESSIONS)
		return NULL;
	session = calloc(1, sizeof(*session));
	if (!session)
		return NULL;
	session->objects = objects;
	fill_randomly(session->token, sizeof(session->token));
	TAILQ_INSERT_TAIL(&server->sessions, session, entry);
	return session;
}

/* Lets go of the device, but not of the memory. The session has no link. */
void session_unbind(struct session *session)
{
	struct chunk *chunk;

	LIST_FOREACH(chunk, &session->chunks, entry)
		chunk_unregister(chunk);
	if (session->pd)
		ibv_dealloc_pd(session->pd);
	if (session->anchor)
		rdma_destroy_id(session->anchor);
	session->pd = NULL;
	session->anchor = NULL;
}

/* To the device of the connection @id. */
bool session_bind(struct session *session, struct rdma_cm_id *id)
{
	struct sockaddr_storage address = id->route.addr.src_storage;

	if (session->pd && session->pd->context == id->verbs)
		return true;
	session_unbind(session);
	/* Any port will do. It is at the same place in both families. */
	((struct sockaddr_in *)&address)->sin_port = 0;
	if (!rdma_create_id(id->channel, &session->anchor, NULL, RDMA_PS_TCP) &&
	    !rdma_bind_addr(session->anchor, (struct sockaddr *)&address))
		session->pd = ibv_alloc_pd(id->verbs);
	return session->pd;
}

/* Its link's data queue pairs are destroyed. With no memory, there is nothing to keep. */
void session_detach(struct server *server, struct session *session)
{
	session->link = NULL;
	session->expires_ms = server->now_ms + server->options.grace_seconds * 1000ULL;
	session->ended = !session->bytes || session->objects;
	server->changed = true;
}

void session_end(struct server *server, struct session *session, const char *why)
{
	warnx("'%s' at %s %s; taking back %s", session->name, session->peer, why,
	      size_text(session->bytes));
	session->ended = true;
	server->changed = true;
}

void sessions_expire(struct server *server)
{
	struct session *session;

	TAILQ_FOREACH(session, &server->sessions, entry)
		if (!session->link && !session->ended && server->now_ms >= session->expires_ms)
			session_end(server, session, "did not come back in time");
}

/* Does one chunk's worth, so that a large client's end holds nobody up. False if idle. */
bool sessions_scrub(struct server *server)
{
	struct session *session;

	TAILQ_FOREACH(session, &server->sessions, entry) {
		if (!session->ended)
			continue;
		if (session->bytes) {
			chunk_give_back(server, LIST_FIRST(&session->chunks));
			return true;
		}
		session_unbind(session);
		TAILQ_REMOVE(&server->sessions, session, entry);
		free(session);
		return true;
	}
	return false;
}

uint64_t session_room(const struct server *server, const struct session *session)
{
	uint64_t allowed = server->options.quota - session->bytes;

	return allowed < server->free_bytes ? allowed : server->free_bytes;
}

static enum wire_code answer_usage(struct server *server, struct session *session,
				   const struct wire_header *request, union wire_message *reply)
{
	message_begin(reply, WIRE_USAGE, request);
	reply->usage.quota_bytes = htole64(server->options.quota);
	reply->usage.room_bytes = htole64(session_room(server, session));
	return WIRE_OK;
}

static enum wire_code answer_alloc(struct server *server, struct session *session,
				   const struct wire_alloc *request, union wire_message *reply)
{
	struct chunk *chunk;

	if (le32toh(request->bytes) != WIRE_CHUNK_BYTES)
		return WIRE_UNSUPPORTED;
	if (!session_room(server, session))
		return WIRE_NO_ROOM;
	chunk = chunk_take(server, session, le32toh(request->tag));
	message_begin(reply, WIRE_GRANT, &request->header);
	if (!chunk_describe(server, chunk, &reply->grant.chunk)) {
		chunk_give_back(server, chunk);
		return WIRE_NO_ROOM;
	}
	reply->grant.room_bytes = htole64(session_room(server, session));
	return WIRE_OK;
}

static enum wire_code answer_free(struct server *server, struct session *session,
				  const struct wire_free *request, union wire_message *reply)
{
	uint32_t id = le32toh(request->id);

	if (id >= server->nr_chunks || server->chunks[id].owner != session ||
	    server->chunks[id].tag != le32toh(request->tag))
		return WIRE_NO_CHUNK;
	chunk_give_back(server, &server->chunks[id]);
	return answer_usage(server, session, &request->header, reply);
}

static enum wire_code answer_list(struct server *server, struct session *session,
				  const struct wire_list *request, union wire_message *reply)
{
	uint32_t id = le32toh(request->first_id), count = 0;

	message_begin(reply, WIRE_CHUNKS, &request->header);
	for (; id < server->nr_chunks && count < WIRE_MAX_LISTED; id++) {
		struct chunk *chunk = &server->chunks[id];

		/* To leave a chunk out would tell the client that it is lost. */
		if (chunk->owner == session &&
		    !chunk_describe(server, chunk, &reply->chunks.chunks[count++]))
			return WIRE_BUSY;
	}
	reply->chunks.count = htole32(count);
	return WIRE_OK;
}

void session_answer(struct server *server, struct session *session,
		    const union wire_message *request, union wire_message *reply)
{
	enum wire_code code;

	switch (message_type(request)) {
	case WIRE_PING:
	case WIRE_LEAVE:
		code = answer_usage(server, session, &request->header, reply);
		break;
	case WIRE_ALLOC:
		code = answer_alloc(server, session, &request->alloc, reply);
		break;
	case WIRE_FREE:
		code = answer_free(server, session, &request->free, reply);
		break;
	case WIRE_LIST:
		code = answer_list(server, session, &request->list, reply);
		break;
	default:
		code = WIRE_UNSUPPORTED;
	}
	if (code != WIRE_OK)
		message_error(reply, code, &request->header);
}
