// SPDX-License-Identifier: GPL-2.0
/* Sessions, and the requests of clients that have logged in. */
#include <err.h>
#include <stdlib.h>

#include "common/size.h"
#include "server.h"

static uint64_t features_for(const struct wire_login *login)
{
	uint64_t wanted = le64toh(login->features);

	if (!(wanted & WIRE_FEATURE_OBJECTS))
		return 0;
	return wanted & (WIRE_FEATURE_OBJECTS | WIRE_FEATURE_RESUME);
}

static struct session *find_claimed(struct server *server, const struct link *link)
{
	struct session *session;

	TAILQ_FOREACH(session, &server->sessions, entry)
		if (!session->ended && session_is_resumable(session) &&
		    session->features == features_for(&link->login) &&
		    message_claims(&link->login, session->token, &server->key, &link->handshake))
			return session;
	return NULL;
}

/* Each kind has its own limit: heaps must not keep a paging client out. */
static struct session *create(struct server *server, uint64_t features)
{
	struct session *session;
	unsigned int count = 0;

	TAILQ_FOREACH(session, &server->sessions, entry)
		count += !((session->features ^ features) & WIRE_FEATURE_OBJECTS);
	if (count == MAX_SESSIONS)
		return NULL;
	session = calloc(1, sizeof(*session));
	if (!session)
		return NULL;
	session->features = features;
	fill_randomly(session->token, sizeof(session->token));
	TAILQ_INSERT_TAIL(&server->sessions, session, entry);
	return session;
}

/* The session that the link's login claims, or else a new one. */
struct session *session_open_locked(struct server *server, const struct link *link)
{
	return find_claimed(server, link) ?: create(server, features_for(&link->login));
}

/* Its link is gone. A paging session with no memory has nothing to keep. */
void session_detach_locked(struct server *server, struct session *session)
{
	session->link = NULL;
	session->expires_ms = server->now_ms + server->options.grace_seconds * 1000ULL;
	if (!session_is_resumable(session) ||
	    (!session->bytes && !session->objects && !session->heir))
		session->ended = true;
	server->changed = true;
	pthread_cond_broadcast(&server->progress);
	pthread_cond_signal(&server->chores);
}

void session_end_locked(struct server *server, struct session *session, const char *why)
{
	warnx("'%s' at %s %s; taking back %s", session->name, session->peer, why,
	      size_text(session->bytes));
	session->ended = true;
	server->changed = true;
	pthread_cond_signal(&server->chores);
}

void sessions_expire_locked(struct server *server)
{
	struct session *session;

	TAILQ_FOREACH(session, &server->sessions, entry) {
		if (session->link || session->heir || session->ended)
			continue;
		/* The status file counts its grace time down. */
		server->changed = true;
		if (server->now_ms >= session->expires_ms)
			session_end_locked(server, session, "did not come back in time");
	}
}

static uint64_t room_locked(const struct server *server, const struct session *session)
{
	return lesser(lesser(server->options.quota - session->bytes, server->free_bytes),
		      device_room_locked(server, session));
}

/*
 * The room that a client is told of. It may free a chunk as soon as it has the reply to a read,
 * while the queue's thread that sent the reply still holds that chunk.
 */
static uint64_t room(struct server *server, const struct session *session)
{
	uint64_t bytes;

	server_lock(server);
	bytes = room_locked(server, session) + session->returning_bytes;
	server_unlock(server);
	return bytes;
}

/* Takes a chunk of zeros, or returns NULL unless the session has room for @wanted bytes. */
struct chunk *session_take(struct server *server, struct session *session, uint32_t tag,
			   uint64_t wanted)
{
	struct chunk *chunk = NULL;

	server_lock(server);
	if (room_locked(server, session) >= wanted)
		chunk = chunk_take_locked(server, session, tag);
	server_unlock(server);
	return chunk;
}

/* Over TCP, an address is an offset in the pool. */
static bool describe(struct server *server, struct chunk *chunk, struct wire_chunk *description)
{
	uint64_t id = chunk - server->chunks;

	if (chunk->owner->binding.pd && !device_register(server, chunk))
		return false;
	*description = (struct wire_chunk){
		.id = htole32(id),
		.tag = htole32(chunk->tag),
		.rkey = htole32(chunk->mr ? chunk->mr->rkey : chunk->lease),
		.bytes = htole32(WIRE_CHUNK_BYTES),
		.address = htole64(chunk->mr ? (uintptr_t)chunk_memory(server, chunk) :
					       id * WIRE_CHUNK_BYTES),
	};
	return true;
}

static enum wire_code answer_usage(struct server *server, struct session *session,
				   const struct wire_header *request, union wire_message *reply)
{
	uint64_t quota = server->options.quota;

	if (session->binding.pd)
		quota = lesser(quota, session->binding.max_bytes);
	message_begin(reply, WIRE_USAGE, request);
	reply->usage.quota_bytes = htole64(quota);
	reply->usage.room_bytes = htole64(room(server, session));
	return WIRE_OK;
}

static enum wire_code answer_alloc(struct server *server, struct session *session,
				   const struct wire_alloc *request, union wire_message *reply)
{
	struct chunk *chunk;

	if (le32toh(request->bytes) != WIRE_CHUNK_BYTES)
		return WIRE_UNSUPPORTED;
	chunk = session_take(server, session, le32toh(request->tag), WIRE_CHUNK_BYTES);
	if (!chunk)
		return WIRE_NO_ROOM;
	message_begin(reply, WIRE_GRANT, &request->header);
	if (!describe(server, chunk, &reply->grant.chunk)) {
		chunk_give_back(server, chunk);
		return WIRE_NO_ROOM;
	}
	reply->grant.room_bytes = htole64(room(server, session));
	return WIRE_OK;
}

/* Finds up to @most of the session's chunks with an id from @first up to @end, in order. */
static uint32_t find_chunks(struct server *server, const struct session *session, uint64_t first,
			    uint64_t end, struct chunk **found, uint32_t most)
{
	uint32_t count = 0;

	server_lock(server);
	for (uint64_t id = first; id < lesser(end, server->nr_chunks) && count < most; id++)
		if (server->chunks[id].owner == session && server->chunks[id].lease)
			found[count++] = &server->chunks[id];
	server_unlock(server);
	return count;
}

static enum wire_code answer_free(struct server *server, struct session *session,
				  const struct wire_free *request, union wire_message *reply)
{
	uint64_t id = le32toh(request->id);
	struct chunk *chunk;

	if (!find_chunks(server, session, id, id + 1, &chunk, 1) ||
	    chunk->tag != le32toh(request->tag))
		return WIRE_NO_CHUNK;
	chunk_give_back(server, chunk);
	return answer_usage(server, session, &request->header, reply);
}

static enum wire_code answer_list(struct server *server, struct session *session,
				  const struct wire_list *request, union wire_message *reply)
{
	struct chunk *chunks[WIRE_MAX_LISTED];
	uint32_t count = find_chunks(server, session, le32toh(request->first_id), UINT64_MAX,
				     chunks, WIRE_MAX_LISTED);

	message_begin(reply, WIRE_CHUNKS, &request->header);
	/* To leave a chunk out would tell the client that it is lost. */
	for (uint32_t i = 0; i < count; i++)
		if (!describe(server, chunks[i], &reply->chunks.chunks[i]))
			return WIRE_BUSY;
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
