// SPDX-License-Identifier: MIT
/*
 * What each request does. Nothing here knows of batches or callbacks: when an item
 * is far, the call that wants it lets other requests run until it has come.
 */
#include <err.h>
#include <errno.h>
#include <inttypes.h>
#include <stdatomic.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "cache_server.h"

#define TOO_LARGE_ANSWER "SERVER_ERROR object too large for cache"

static _Atomic uint64_t last_cas;

static const char *failure(int err)
{
	static atomic_flag told = ATOMIC_FLAG_INIT;

	if (err == -ENOSPC || err == -ENOMEM)
		return "SERVER_ERROR out of memory storing object";
	if (!atomic_flag_test_and_set(&told))
		warnx("%s", farmem_error());
	return err == -EBADMSG ? "SERVER_ERROR the item was damaged in far memory" :
				 "SERVER_ERROR far memory is lost; restart the server";
}

static const char *miss(int err, _Atomic uint64_t *misses, const char *answer)
{
	if (err != -ENOENT)
		return failure(err);
	if (misses)
		++*misses;
	return answer;
}

/* The rest return the request's answer. */
static const char *retrieve(struct farmem_thread *thread, struct request *request,
			    struct copy *copy)
{
	struct buffer *reply = &request->reply;
	bool touches = request->verb == GAT || request->verb == GATS;
	int err = item_load(thread, request->key, copy);

	server.cmd_get++;
	if (touches) {
		server.cmd_touch++;
		copy->item->expires_ms = expiry_of(request->exptime);
		err = err ?: item_store(thread, request->key, copy);
	}
	if (err)
		return miss(err, touches ? &server.touch_misses : &server.get_misses, NULL);
	++*(touches ? &server.touch_hits : &server.get_hits);
	buffer_add_string(reply, "VALUE ");
	buffer_add(reply, request->key.bytes, request->key.size);
	buffer_add_number(reply, copy->item->flags);
	buffer_add_number(reply, copy->size);
	if (request->verb == GETS || request->verb == GATS)
		buffer_add_number(reply, copy->item->cas);
	buffer_add_string(reply, "\r\n");
	buffer_add(reply, copy->item->data, copy->size);
	buffer_add_string(reply, "\r\n");
	return NULL;
}

/* Puts @data in place of the item's bytes from @start to @end, and stores it as a new version. */
static int rewrite(struct farmem_thread *thread, struct text key, struct copy *copy, size_t start,
		   size_t end, struct text data)
{
	size_t tail = copy->size - end;

	if (copy_resize(copy, start + data.size + tail))
		return -ENOMEM;
	memmove(copy->item->data + start + data.size, copy->item->data + end, tail);
	memcpy(copy->item->data + start, data.bytes, data.size);
	copy->item->cas = ++last_cas;
	return item_store(thread, key, copy);
}

/* Returns NULL if the request is to go ahead. */
static const char *check_condition(struct farmem_thread *thread, const struct request *request,
				   struct copy *copy)
{
	int err = item_load(thread, request->key, copy);

	if (request->verb == ADD)
		return err ? miss(err, NULL, NULL) : "NOT_STORED";
	if (request->verb != CAS)
		return err ? miss(err, NULL, "NOT_STORED") : NULL;
	if (err)
		return miss(err, &server.cas_misses, "NOT_FOUND");
	++*(copy->item->cas == request->number ? &server.cas_hits : &server.cas_badval);
	return copy->item->cas == request->number ? NULL : "EXISTS";
}

static const char *store(struct farmem_thread *thread, struct request *request, struct copy *copy)
{
	const char *refusal = request->verb == SET ? NULL : check_condition(thread, request, copy);
	size_t at;
	int err;

	server.cmd_set++;
	if (refusal)
		return refusal;
	if (request->verb != APPEND && request->verb != PREPEND) {
		copy->item->flags = request->flags;
		copy->item->expires_ms = expiry_of(request->exptime);
		copy->size = 0;
	}
	if (copy->size + request->data.size > MAX_VALUE)
		return TOO_LARGE_ANSWER;
	at = request->verb == APPEND ? copy->size : 0;
	err = rewrite(thread, request->key, copy, at, at, request->data);
	if (!err) {
		server.total_items++;
		return "STORED";
	}
	/* A set that fails must not leave the value that it was to replace. */
	refusal = failure(err);
	if (request->verb == SET)
		item_delete(thread, request->key);
	return refusal;
}

static const char *delete_item(struct farmem_thread *thread, struct request *request,
			       struct copy *copy)
{
	int loaded = item_load(thread, request->key, copy);
	/* One that has expired or is damaged goes too. */
	int err = item_delete(thread, request->key) ?: loaded == -ENOENT ? loaded : 0;

	if (err)
		return miss(err, &server.delete_misses, "NOT_FOUND");
	server.delete_hits++;
	return "DELETED";
}

static const char *count(struct farmem_thread *thread, struct request *request, struct copy *copy)
{
	int err = item_load(thread, request->key, copy);
	bool up = request->verb == INCR;
	char digits[21];
	struct text data = { digits, 0 };
	uint64_t number;

	if (err)
		return miss(err, up ? &server.incr_misses : &server.decr_misses, "NOT_FOUND");
	if (!parse_number((struct text){ copy->item->data, copy->size }, &number))
		return "CLIENT_ERROR cannot increment or decrement non-numeric value";
	if (up)
		number += request->number;
	else
		number -= number < request->number ? number : request->number;
	data.size = snprintf(digits, sizeof(digits), "%" PRIu64, number);
	err = rewrite(thread, request->key, copy, 0, copy->size, data);
	if (err)
		return failure(err);
	++*(up ? &server.incr_hits : &server.decr_hits);
	buffer_add(&request->reply, data.bytes, data.size);
	return "";
}

static const char *touch(struct farmem_thread *thread, struct request *request, struct copy *copy)
{
	int err = item_load(thread, request->key, copy);

	server.cmd_touch++;
	copy->item->expires_ms = expiry_of(request->exptime);
	err = err ?: item_store(thread, request->key, copy);
	if (err)
		return miss(err, &server.touch_misses, "NOT_FOUND");
	server.touch_hits++;
	return "TOUCHED";
}

static const char *use_item(struct farmem_thread *thread, struct request *request,
			    struct copy *copy)
{
	switch (request->verb) {
	case GET ... GATS:
		return retrieve(thread, request, copy);
	case SET ... CAS:
		return store(thread, request, copy);
	case DELETE:
		return delete_item(thread, request, copy);
	case INCR:
	case DECR:
		return count(thread, request, copy);
	case TOUCH:
		return touch(thread, request, copy);
	default:
		item_delete(thread, request->key);
		return TOO_LARGE_ANSWER;
	}
}

static const char *use_key(struct farmem_thread *thread, struct request *request)
{
	struct farmem_mutex *mutex = request->verb > GETS ? item_mutex(request->key) : NULL;
	int err = items_flush_if_due(thread);
	const char *answer;
	struct copy copy;

	if (err)
		return failure(err);
	copy_init(&copy);
	if (mutex)
		farmem_lock(mutex);
	answer = use_item(thread, request, &copy);
	if (mutex)
		farmem_unlock(mutex);
	copy_free(&copy);
	return answer;
}

/* One that is due must happen before another takes its place. */
static const char *flush_all(struct farmem_thread *thread, const struct request *request)
{
	int err = items_flush_if_due(thread);

	server.cmd_flush++;
	items_flush_at(expiry_of(request->exptime) ?: 1);
	err = err ?: items_flush_if_due(thread);
	return err ? failure(err) : "OK";
}

static void add_stat(struct buffer *reply, const char *name, uint64_t value)
{
	buffer_add_string(reply, "STAT ");
	buffer_add_string(reply, name);
	buffer_add_number(reply, value);
	buffer_add_string(reply, "\r\n");
}

#define ADD_COUNTER(name) add_stat(reply, #name, server.name);
#define RESET_COUNTER(name) server.name = 0;

static void add_general_stats(struct buffer *reply, const struct farmem_stats *far)
{
	add_stat(reply, "pid", getpid());
	add_stat(reply, "uptime", (now_ms() - server.started_ms) / 1000);
	add_stat(reply, "time", now_ms() / 1000);
	buffer_add_string(reply, "STAT version " PROTOCOL_VERSION "\r\n");
	add_stat(reply, "pointer_size", 8 * sizeof(void *));
	add_stat(reply, "threads", server.nr_threads);
	add_stat(reply, "curr_connections", server.nr_connections);
	add_stat(reply, "curr_items", items_count());
	COUNTERS(ADD_COUNTER)
	add_stat(reply, "limit_maxbytes", far->budget_bytes);
	add_stat(reply, "bytes", far->far_bytes);
	add_stat(reply, "local_bytes", far->local_bytes);
	add_stat(reply, "far_fetches", far->fetches);
	add_stat(reply, "far_round_trips", far->batches);
	add_stat(reply, "far_traffic_bytes", far->sent_bytes + far->received_bytes);
	add_stat(reply, "far_reconnects", far->reconnects);
}

static const char *stats(struct farmem_thread *thread, struct request *request)
{
	struct buffer *reply = &request->reply;
	struct farmem_stats far;

	items_flush_if_due(thread);
	farmem_stats(server.heap, &far, sizeof(far));
	if (!request->key.size) {
		add_general_stats(reply, &far);
	} else if (text_is(request->key, "settings")) {
		add_stat(reply, "maxbytes", far.budget_bytes);
		add_stat(reply, "tcpport", server.port);
		add_stat(reply, "num_threads", server.nr_threads);
		add_stat(reply, "item_size_max", MAX_VALUE);
	} else if (text_is(request->key, "reset")) {
		COUNTERS(RESET_COUNTER)
		return "RESET";
	} else if (!text_is(request->key, "items") && !text_is(request->key, "slabs") &&
		   !text_is(request->key, "sizes")) {
		return "ERROR";
	}
	return "END";
}

void execute(struct farmem_thread *thread, struct request *request)
{
	if (request->verb < FLUSH_ALL)
		request->answer = use_key(thread, request);
	else if (request->verb == FLUSH_ALL)
		request->answer = flush_all(thread, request);
	else if (request->verb == STATS)
		request->answer = stats(thread, request);
	else if (request->verb == VERSION)
		request->answer = "VERSION " PROTOCOL_VERSION;
	else if (request->verb == VERBOSITY)
		request->answer = "OK";
}
