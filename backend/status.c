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
	uint64_t now_ms = server->now_ms;

	if (session->link || session->heir)
		return server->options.grace_seconds;
	if (session->expires_ms < now_ms)
		return 0;
	return (json_int_t)(session->expires_ms - now_ms + 999) / 1000;
}

void status_log_locked(const struct server *server)
{
	const struct session *session;

	warnx("%s of %s lent", size_text(server->options.size - server->free_bytes),
	      size_text(server->options.size));
	TAILQ_FOREACH(session, &server->sessions, entry) {
		if (session->ended)
			continue;
		if (session->link)
			warnx("  '%s' at %s holds %s", session->name, session->peer,
			      size_text(session->bytes));
		else
			warnx("  '%s' at %s holds %s, and has %lld s to come back", session->name,
			      session->peer, size_text(session->bytes),
			      grace_left(server, session));
	}
}

static json_t *describe_client(const struct server *server, const struct session *session)
{
	return json_pack("{ss ss ss sb sI sI}", "name", session->name, "address", session->peer,
			 "transport", session->transport, "connected", !!session->link,
			 "used_bytes", (json_int_t)session->bytes, "grace_seconds",
			 grace_left(server, session));
}

static json_t *describe_locked(const struct server *server)
{
	const struct options *options = &server->options;
	const struct session *session;
	json_t *clients = json_array();

	TAILQ_FOREACH(session, &server->sessions, entry)
		if (!session->ended)
			json_array_append_new(clients, describe_client(server, session));
	return json_pack("{ss sb ss ss sI sI sI sI sI so}", "address", options->listen.name,
			 "listening", !!server->listener, "tcp_address", options->tcp.name,
			 "huge_pages", server->page_kind, "size_bytes", (json_int_t)options->size,
			 "used_bytes", (json_int_t)(options->size - server->free_bytes),
			 "quota_bytes", (json_int_t)options->quota, "grace_seconds",
			 (json_int_t)options->grace_seconds, "refused_peers",
			 (json_int_t)server->refused_peers, "clients", clients);
}

/* A reader sees the old file or the new one, whole. */
static bool replace_file(const char *path, const json_t *status)
{
	char draft[PATH_MAX];
	bool written;
	FILE *file;

	snprintf(draft, sizeof(draft), "%s.new", path);
	unlink(draft);
	file = fopen(draft, "wxe");
	if (!file)
		return false;
	written = !json_dumpf(status, file, JSON_INDENT(2)) && fputc('\n', file) != EOF;
	return !fclose(file) && written && !rename(draft, path);
}

/* Brings the status file up to date. Sets errno on failure. */
bool status_write(struct server *server)
{
	json_t *status;
	bool written;

	server_lock(server);
	if (!server->options.status_path || !server->changed) {
		server_unlock(server);
		return true;
	}
	status = describe_locked(server);
	server->changed = false;
	server_unlock(server);

	written = replace_file(server->options.status_path, status);
	json_decref(status);
	if (!written)
		status_touch(server);
	return written;
}

void status_touch(struct server *server)
{
	server_lock(server);
	server->changed = true;
	server_unlock(server);
}

/* Strangers must not be able to flood the log. */
void status_refused(struct server *server, const char *peer, const char *why)
{
	static uint64_t quiet_until_ms;

	server_lock(server);
	server->refused_peers++;
	server->changed = true;
	if (server->now_ms >= quiet_until_ms) {
		quiet_until_ms = server->now_ms + REFUSAL_LOG_MS;
		warnx("dropped %s, which %s", peer, why);
	}
	server_unlock(server);
}
