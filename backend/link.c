// SPDX-License-Identifier: GPL-2.0
/* A client's link, whatever carries it, and the handshake that admits it. */
#include <err.h>
#include <netdb.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <unistd.h>

#include "common/size.h"
#include "server.h"

void name_peer(const struct sockaddr *address, char peer[PEER_LEN])
{
	if (getnameinfo(address, sizeof(struct sockaddr_storage), peer, PEER_LEN, NULL, 0,
			NI_NUMERICHOST))
		memcpy(peer, "?", sizeof("?"));
}

/* After this, nothing that the client has sent can still land in its memory. */
static void close_queues(struct server *server, struct link *link)
{
	verbs_close_queues(link);
	if (link->session)
		session_detach(server, link->session);
	link->session = NULL;
}

void link_close(struct server *server, struct link *link, const char *why)
{
	struct session *session = link->session;

	if (session && session->objects)
		session_end(server, session, why);
	else if (session)
		warnx("'%s' at %s %s; keeping %s for %u s", session->name, link->peer, why,
		      size_text(session->bytes), server->options.grace_seconds);
	else if (!link->parting)
		status_refused(server, link->peer, why);
	close_queues(server, link);
	TAILQ_REMOVE(&server->links, link, entry);
	if (link->id) {
		verbs_release(link);
		rdma_destroy_id(link->id);
	} else {
		close(link->stream.fd);
	}
	objects_close(link->objects);
	free(link);
}

void link_poll(struct server *server, struct link *link)
{
	const char *trouble = link->id ? verbs_poll(server, link) : tcp_poll(server, link);

	if (trouble)
		link_close(server, link, trouble);
}

void links_expire(struct server *server)
{
	for (struct link *link = TAILQ_FIRST(&server->links), *next; link; link = next) {
		next = TAILQ_NEXT(link, entry);
		if (server->now_ms >= link->expires_ms)
			link_close(server, link, link->session ? "fell silent" : "did not log in");
	}
}

/* The link stays just long enough for its last reply to arrive. */
static void part(struct server *server, struct link *link)
{
	close_queues(server, link);
	link->parting = true;
	link->expires_ms = server->now_ms + PARTING_MS;
}

static void refuse(struct server *server, struct link *link, const union wire_message *request,
		   enum wire_code code, const char *why)
{
	status_refused(server, link->peer, why);
	message_error(&link->out, code, &request->header);
	part(server, link);
}

/*
 * A crowd from one address pushes out its own oldest, and not another's handshake.
 * TCP is far easier to reach, so a crowd there never pushes out one over RDMA.
 */
static void limit_strangers(struct server *server, const char *peer, bool tcp)
{
	struct link *link, *oldest = NULL, *own = NULL;
	unsigned int count = 0;

	TAILQ_FOREACH(link, &server->links, entry) {
		if (link->session || tcp != !link->id)
			continue;
		count++;
		oldest = oldest ?: link;
		if (!own && !strcmp(link->peer, peer))
			own = link;
	}
	if (count >= MAX_STRANGERS)
		link_close(server, own ?: oldest, "did not log in");
}

struct link *link_create(struct server *server, const struct sockaddr *peer,
			 const struct sockaddr *local, bool tcp)
{
	struct link *link = calloc(1, sizeof(*link));

	if (!link)
		return NULL;
	name_peer(peer, link->peer);
	limit_strangers(server, link->peer, tcp);
	link->epoll = server->epoll;
	link->number = ++server->last_link ?: ++server->last_link;
	link->expires_ms = server->now_ms + LOGIN_MS;
	handshake_set_address(&link->handshake, local);
	return link;
}

void link_greet(struct link *link, const struct wire_hello *hello)
{
	memcpy(link->handshake.client, hello->nonce, WIRE_NONCE_LEN);
	fill_randomly(link->handshake.server, WIRE_NONCE_LEN);
	message_begin(&link->out, WIRE_CHALLENGE, &hello->header);
	memcpy(link->out.hello.nonce, link->handshake.server, WIRE_NONCE_LEN);
}

static struct session *open_paging(struct server *server, struct link *link,
				   const struct wire_login *login)
{
	struct session *session = session_find(server, login, &link->handshake);
	uint32_t wanted = le32toh(login->queues);

	if (session && session->link)
		link_close(server, session->link, "is reconnecting");
	if (!session || session->ended)
		session = session_create(server, false);
	if (!session)
		return NULL;
	if (!session_bind(session, link->id)) {
		session_detach(server, session);
		return NULL;
	}
	link->nr_queues = wanted < server->options.queues ? wanted : server->options.queues;
	return session;
}

static bool watch_among_heaps(struct server *server, struct link *link)
{
	struct epoll_event event = { .events = EPOLLIN, .data.ptr = link };
	int fd = link->id ? link->channel->fd : link->stream.fd;

	if (epoll_ctl(server->heaps, EPOLL_CTL_ADD, fd, &event))
		return false;
	epoll_ctl(link->epoll, EPOLL_CTL_DEL, fd, NULL);
	link->epoll = server->heaps;
	return true;
}

/* Such a session has no queues and no rkeys, and is never resumed. */
static struct session *open_objects(struct server *server, struct link *link)
{
	struct session *session = session_create(server, true);

	if (!session)
		return NULL;
	link->objects = objects_open(server, session, link->id ? WIRE_WINDOW : 1);
	if (!link->objects)
		warnx("no memory for an object client; raise RLIMIT_MEMLOCK by 1 MiB for each");
	if (link->objects && (!link->id || verbs_await_batches(link)) &&
	    watch_among_heaps(server, link))
		return session;
	session_detach(server, session);
	return NULL;
}

static void welcome(struct server *server, struct link *link, const struct wire_login *login)
{
	struct wire_welcome *welcome = &link->out.welcome;
	struct session *session = link->session;

	session->link = link;
	memcpy(session->name, login->name, sizeof(session->name));
	memcpy(session->peer, link->peer, sizeof(session->peer));
	server->changed = true;
	warnx("'%s' at %s connected, holding %s", session->name, link->peer,
	      size_text(session->bytes));

	message_begin(&link->out, WIRE_WELCOME, &login->header);
	welcome->features = htole64(session->objects ? WIRE_FEATURE_OBJECTS : 0);
	welcome->queues = htole32(link->nr_queues);
	welcome->link = htole32(link->number);
	memcpy(welcome->token, session->token, WIRE_TOKEN_LEN);
	welcome->instance = htole64(server->instance);
	welcome->grace_seconds = htole32(server->options.grace_seconds);
	message_sign(&link->out, &server->key, &link->handshake);
}

static void log_in(struct server *server, struct link *link, const union wire_message *request)
{
	bool objects = le64toh(request->login.features) & WIRE_FEATURE_OBJECTS;

	if (!message_is_genuine(request, &server->key, &link->handshake)) {
		refuse(server, link, request, WIRE_DENIED,
		       "has another key, or dialled another address");
		return;
	}
	if (!objects && !link->id) {
		refuse(server, link, request, WIRE_UNSUPPORTED, "wants to page over TCP");
		return;
	}
	link->session =
		objects ? open_objects(server, link) : open_paging(server, link, &request->login);
	if (link->session)
		welcome(server, link, &request->login);
	else
		refuse(server, link, request, WIRE_BUSY, "is one client too many");
}

/* An object client cannot come back, so it gets its grace time before its link is closed. */
static void note_sign_of_life(struct server *server, struct link *link)
{
	link->expires_ms = server->now_ms + SILENCE_MS;
	if (link->objects)
		link->expires_ms += server->options.grace_seconds * 1000ULL;
}

const char *link_answer(struct server *server, struct link *link, size_t size)
{
	union wire_message request;
	enum wire_code code = message_parse(&link->in, size, false, &request);
	struct session *session = link->session;

	if (code != WIRE_OK && code != WIRE_UNSUPPORTED)
		return "sent a malformed message";
	if (session)
		session_answer(server, session, &request, &link->out);
	else if (message_type(&request) == WIRE_LOGIN)
		log_in(server, link, &request);
	else
		return "sent a request before logging in";

	if (session && message_type(&request) == WIRE_LEAVE) {
		part(server, link);
		session_end(server, session, "left");
	}
	if (!link->parting)
		note_sign_of_life(server, link);
	return NULL;
}

const char *link_answer_batch(struct server *server, struct link *link, struct exchange *exchange,
			      size_t size, size_t *reply_size)
{
	if (!link->session)
		return "sent a request before logging in";
	*reply_size = engine_answer(&link->objects->engine, exchange->in, size, exchange->out);
	note_sign_of_life(server, link);
	return *reply_size ? NULL : "sent a malformed message";
}
