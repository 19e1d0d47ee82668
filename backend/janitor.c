// SPDX-License-Identifier: GPL-2.0
/* The thread that does what no client should wait for: deregistering and scrubbing. */
#include <err.h>
#include <stdlib.h>

#include "server.h"

/* Runs @chore as the session's holder, without the lock. */
static void tend_locked(struct server *server, struct session *session,
			void (*chore)(struct server *server, struct session *session))
{
	session->tended = true;
	server_unlock(server);
	chore(server, session);
	server_lock(server);
	session->tended = false;
	pthread_cond_broadcast(&server->progress);
}

static void take_one_chunk_back(struct server *server, struct session *session)
{
	chunk_give_back(server, LIST_FIRST(&session->chunks));
}

/* This runs plug-ins' destroy hooks. */
static void close_objects(struct server *server, struct session *session)
{
	(void)server;
	objects_close(session->objects);
	session->objects = NULL;
}

static void forget_locked(struct server *server, struct session *session)
{
	TAILQ_REMOVE(&server->sessions, session, entry);
	free(session);
}

/* Does one step for @session, which has no holder. False if there is nothing to do. */
static bool clear_up_locked(struct server *server, struct session *session)
{
	if (session->ended && session->objects)
		tend_locked(server, session, close_objects);
	else if (session->ended && !LIST_EMPTY(&session->chunks))
		tend_locked(server, session, take_one_chunk_back);
	else if (session->binding.anchor && (session->ended || session->binding.gone))
		tend_locked(server, session, device_unbind);
	else if (session->ended && !session->bytes)
		forget_locked(server, session);
	else
		return false;
	return true;
}

static bool clear_up_any_locked(struct server *server)
{
	struct session *session;

	TAILQ_FOREACH(session, &server->sessions, entry)
		if (!session->link && !session->heir && clear_up_locked(server, session))
			return true;
	return false;
}

static void *janitor_run(void *argument)
{
	struct server *server = argument;

	server_lock(server);
	for (;;)
		if (!clear_up_any_locked(server) && !memory_scrub_locked(server))
			pthread_cond_wait(&server->chores, &server->lock);
	return NULL;
}

void janitor_start(struct server *server)
{
	if (!thread_start(NULL, STACK_BYTES, janitor_run, server))
		err(EXIT_FAILURE, "cannot start a thread");
}
