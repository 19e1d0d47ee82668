// SPDX-License-Identifier: GPL-2.0
/* What farmemd tells its operator about its clients. */
#include <err.h>
#include <jansson.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "common/size.h"
#include "server.h"

#define REFUSAL_LOG_MS 1000

static json_int_t grace_left(const struct server *server, const struct session *session)
{
	if (session->link)
		return server->options.grace_seconds;
	if (session->expires_ms < server->now_ms)
		return 0;
	return (json_int_t)(session->expires_ms - server->now_ms + 999) / 1000;
}

void status_log(const struct server *server)
{
	const struct session *session;

	warnx("%s of %s lent", size_text(server->options.size - server->free_bytes),
	      size_text(server->options.size));
	TAILQ_FOREACH(session, &server->sessions, entry) {
		if (session->link)
			warnx("  '%s' at %s holds %s", session->name, session->peer,
			      size_text(session->bytes));
		else if (!session->ended)
			warnx("  '%s' at %s holds %s, and has %lld s to come back", session->name,
			      session->peer, size_text(session->bytes),
			      grace_left(server, session));
	}
}

static json_t *describe(const struct server *server)
{
	const struct options *options = &server->options;
	const struct session *session;
	json_t *clients = json_array();

	TAILQ_FOREACH(session, &server->sessions, entry)
		if (!session->ended)
			json_array_append_new(clients,
					      json_pack("{ss ss sb sI sI}", "name", session->name,
							"address", session->peer, "connected",
							!!session->link, "used_bytes",
							(json_int_t)session->bytes, "grace_seconds",
							grace_left(server, session)));
	return json_pack("{ss sb ss ss sI sI sI sI sI so}", "address", options->listen.name,
			 "listening", !!server->listener, "tcp_address", options->tcp.name,
			 "huge_pages", server->page_kind, "size_bytes", (json_int_t)options->size,
			 "used_bytes", (json_int_t)(options->size - server->free_bytes),
			 "quota_bytes", (json_int_t)options->quota, "grace_seconds",
			 (json_int_t)options->grace_seconds, "refused_peers",
			 (json_int_t)server->refused_peers, "clients", clients);
}

/* A reader sees the old file or the new one, whole. Sets errno on failure. */
bool status_write(const struct server *server)
{
	const char *path = server->options.status_path;
	char draft[PATH_MAX];
	json_t *status;
	bool written;
	FILE *file;

	if (!path)
		return true;
	snprintf(draft, sizeof(draft), "%s.new", path);
	unlink(draft);
	file = fopen(draft, "wxe");
	if (!file)
		return false;
	status = describe(server);
	written = !json_dumpf(status, file, JSON_INDENT(2)) && fputc('\n', file) != EOF;
	json_decref(status);
	return !fclose(file) && written && !rename(draft, path);
}

/* Strangers must not be able to flood the log. */
void status_refused(struct server *server, const char *peer, const char *why)
{
	static uint64_t quiet_until_ms;

	server->refused_peers++;
	server->changed = true;
	if (server->now_ms < quiet_until_ms)
		return;
	quiet_until_ms = server->now_ms + REFUSAL_LOG_MS;
	warnx("dropped %s, which %s", peer, why);
}
