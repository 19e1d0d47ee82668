// SPDX-License-Identifier: GPL-2.0
/* The life of a link that has logged in, on a thread of its own, whatever carries it. */
#include <err.h>
#include <stdlib.h>
#include <string.h>

#include "common/size.h"
#include "server.h"

static const char fell_silent[] = "fell silent";

void link_interrupt_locked(struct link *link, const char *why)
{
	if (link->trouble)
		return;
	link->trouble = why;
	link->transport->interrupt(link);
	pthread_cond_broadcast(&link->server->progress);
}

void links_expire_locked(struct server *server)
{
	struct link *link;

	TAILQ_FOREACH(link, &server->links, entry)
		if (server->now_ms >= link->expires_ms)
			link_interrupt_locked(link, fell_silent);
}

/* Finds the @link that @join is good for. Whether its queue is still free is for the caller. */
enum wire_code link_to_join_locked(struct server *server, const struct transport *transport,
				   const union wire_message *join, struct link **link)
{
	struct link *found;

	TAILQ_FOREACH(found, &server->links, entry)
		if (found->number == le32toh(join->join.link) && found->transport == transport)
			break;
	if (!found || found->trouble || le32toh(join->join.queue) >= found->nr_queues)
		return WIRE_BUSY;
	*link = found;
	return message_is_genuine(join, &server->key, &found->handshake) ? WIRE_OK : WIRE_DENIED;
}

static const char *send_out(struct link *link)
{
	return link->transport->send(link, &link->out, message_length(&link->out));
}

static void send_last_reply(struct link *link)
{
	link->parting = true;
	link->expires_ms = link->server->now_ms + PARTING_MS;
	send_out(link);
}

/* Answers the login with an error. */
void link_refuse(struct link *link, enum wire_code code, const char *why)
{
	status_refused(link->server, link->peer, why);
	message_error(&link->out, code, &link->login.header);
	send_last_reply(link);
}

/* An object client may be unable to come back, so it gets its grace time before it is cut off. */
static void note_sign_of_life(struct link *link)
{
	const struct server *server = link->server;
	uint64_t patience_ms = SILENCE_MS;

	if (session_has_objects(link->session))
		patience_ms += server->options.grace_seconds * 1000ULL;
	atomic_store_explicit(&link->expires_ms, server->now_ms + patience_ms,
			      memory_order_relaxed);
}

/*
 * Waits until the session's old link is gone with all its queues, so that none of its writes can
 * land after the welcome. If this fails, the link has no session.
 */
static const char *inherit_session(struct link *link)
{
	struct server *server = link->server;
	struct session *session;

	server_lock(server);
	while (!link->trouble && (link->session->link || link->session->tended))
		pthread_cond_wait(&server->progress, &server->lock);
	session = link->session;
	if (session) {
		session->heir = NULL;
		pthread_cond_signal(&server->chores);
	}
	if (session && !session->ended && !link->trouble)
		session->link = link;
	else
		link->session = NULL;
	server_unlock(server);
	return link->session ? NULL : "could not take over its session";
}

static const char *prepare(struct link *link)
{
	struct server *server = link->server;
	struct session *session = link->session;
	unsigned int queues = lesser(le32toh(link->login.queues), server->options.queues);

	if (!session_has_objects(session))
		return link->transport->prepare(link, queues);
	if (!session->objects)
		session->objects = objects_open(server, session);
	if (!session->objects)
		return "needs memory; raise RLIMIT_MEMLOCK by 2 MiB for each object client";
	return link->transport->prepare(link, 0);
}

static const char *welcome(struct link *link)
{
	struct wire_welcome *welcome = &link->out.welcome;
	struct server *server = link->server;
	struct session *session = link->session;

	message_begin(&link->out, WIRE_WELCOME, &link->login.header);
	welcome->features = htole64(session->features);
	welcome->queues = htole32(link->nr_queues);
	welcome->link = htole32(link->number);
	memcpy(welcome->token, session->token, WIRE_TOKEN_LEN);
	welcome->instance = htole64(server->instance);
	welcome->grace_seconds = htole32(server->options.grace_seconds);
	welcome->versions = link->login.versions;

	server_lock(server);
	message_sign(&link->out, &server->key, &link->handshake);
	warnx("'%s' at %s connected, holding %s", session->name, link->peer,
	      size_text(session->bytes));
	server->changed = true;
	server_unlock(server);
	return send_out(link);
}

static void leave(struct link *link)
{
	struct server *server = link->server;
	struct session *session = link->session;

	/* First, as the client stops waiting for the reply once it sees a queue close. */
	server_lock(server);
	session_end_locked(server, session, "left");
	server_unlock(server);
	link->transport->close_queues(link);
	server_lock(server);
	/* Its chunks can start going back now. The transport still uses a heap's buffers. */
	if (!session->objects) {
		session_detach_locked(server, session);
		link->session = NULL;
	}
	server_unlock(server);
	send_last_reply(link);
}

static const char *answer_message(struct link *link, const void *bytes, size_t size)
{
	union wire_message request;
	enum wire_code code = message_parse(bytes, size, false, &request);
	bool leaving = message_type(&request) == WIRE_LEAVE;

	if (code != WIRE_OK && code != WIRE_UNSUPPORTED)
		return "sent a malformed message";
	if (session_has_objects(link->session) && !leaving)
		message_error(&link->out, WIRE_UNSUPPORTED, &request.header);
	else
		session_answer(link->server, link->session, &request, &link->out);
	if (!leaving)
		return send_out(link);
	leave(link);
	return "left";
}

static const char *answer(struct link *link, const void *bytes, size_t size)
{
	struct objects *objects = link->session->objects;
	struct wire_header header = { 0 };
	const void *reply;

	memcpy(&header, bytes, lesser(size, sizeof(header)));
	if (!objects || le16toh(header.type) != WIRE_BATCH)
		return answer_message(link, bytes, size);
	reply = objects_answer(objects, bytes, size);
	if (!reply)
		return "sent a malformed message";
	memcpy(&header, reply, sizeof(header));
	return link->transport->send(link, reply, le32toh(header.length));
}

static const char *serve(struct link *link)
{
	const char *trouble = welcome(link);
	const void *request;
	size_t size;

	while (!trouble) {
		note_sign_of_life(link);
		trouble = link->transport->receive(link, &request, &size) ?: link->trouble;
		if (!trouble)
			trouble = answer(link, request, size);
	}
	return trouble;
}

/* Closing at once could lose the last reply, so this waits for the client to hang up. */
static void linger(struct link *link)
{
	const void *request;
	size_t size;

	link->transport->receive(link, &request, &size);
}

static void report_end_locked(struct link *link)
{
	struct session *session = link->session;

	/* A heap that is cut off for its silence has had its grace time. */
	if (!session_is_resumable(session) ||
	    (session_has_objects(session) && link->trouble == fell_silent))
		session_end_locked(link->server, session, link->trouble);
	else
		warnx("'%s' at %s %s; keeping %s for %u s", session->name, link->peer,
		      link->trouble, size_text(session->bytes),
		      link->server->options.grace_seconds);
}

/* The session is let go last, as the transport may use its buffers until then. */
static void take_down(struct link *link, const char *why)
{
	struct server *server = link->server;

	server_lock(server);
	link_interrupt_locked(link, why);
	if (!link->parting)
		report_end_locked(link);
	server_unlock(server);

	link->transport->close_queues(link);
	link->transport->release(link);

	server_lock(server);
	TAILQ_REMOVE(&server->links, link, entry);
	if (link->session)
		session_detach_locked(server, link->session);
	server_unlock(server);
	free(link);
}

static void *link_run(void *argument)
{
	struct link *link = argument;
	const char *trouble = inherit_session(link) ?: prepare(link);

	if (trouble)
		link_refuse(link, WIRE_BUSY, trouble);
	else
		trouble = serve(link);
	if (link->parting)
		linger(link);
	take_down(link, trouble);
	return NULL;
}

/* The newest login wins, as the client has given up all earlier ones. */
static void become_heir_locked(struct link *link, struct session *session)
{
	if (session->link)
		link_interrupt_locked(session->link, "is reconnecting");
	if (session->heir) {
		link_interrupt_locked(session->heir, "is reconnecting");
		session->heir->session = NULL;
	}
	session->heir = link;
	memcpy(session->name, link->login.name, sizeof(session->name));
	memcpy(session->peer, link->peer, sizeof(session->peer));
	session->transport = link->transport->name;
	link->session = session;
	link->expires_ms = link->server->now_ms + SILENCE_MS;
	TAILQ_INSERT_TAIL(&link->server->links, link, entry);
}

/* The thread's first step is to take the lock, so it finds all that is done here. */
static const char *start_locked(struct link *link)
{
	struct server *server = link->server;
	struct session *session = session_open_locked(server, link);
	size_t stack_bytes = STACK_BYTES;

	if (!session)
		return "is one client too many";
	if (session_has_objects(session))
		stack_bytes = locking_plugin_stack(server);
	if (thread_start(NULL, stack_bytes, link_run, link)) {
		become_heir_locked(link, session);
		return NULL;
	}
	/* Only a session that was made for this link has had no transport. */
	session->ended |= !session->transport;
	pthread_cond_signal(&server->chores);
	return "needs a thread; raise RLIMIT_MEMLOCK, or the limit on tasks";
}

/* Gives @link, whose login is genuine, a session and a thread. Returns NULL, or why it cannot. */
const char *link_start(struct link *link)
{
	struct server *server = link->server;
	const char *trouble;

	if (!link->transport->hand_over(link))
		return "needs file descriptors; raise RLIMIT_NOFILE";
	server_lock(server);
	trouble = start_locked(link);
	server_unlock(server);
	return trouble;
}
