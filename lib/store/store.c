// SPDX-License-Identifier: MIT
#include "store.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "lib/tasks/scheduler.h"

#define KEEPALIVE_MS 5000
/* A guess at a batch's work must leave room for being wrong. */
#define PLANNED_WORK (WIRE_MAX_WORK / 2)

struct queue {
	struct request *first, **end;
};

struct store {
	pthread_mutex_t lock;
	pthread_cond_t progress, posted;
	struct queue queue;
	uint64_t submitted, completed, last_posted; /* requests are numbered in order */
	bool pumping, stopping;
	pthread_t thread;

	/* These are for the thread that pumps. */
	struct transport *transport;
	struct queue unsent;
	struct request *batches[WIRE_WINDOW];
	uint64_t sent, received;

	bool lost;
	char why_lost[ERROR_LEN];
	uint64_t round_trips, sent_bytes, received_bytes;
};

static void queue_init(struct queue *queue)
{
	queue->first = NULL;
	queue->end = &queue->first;
}

static void queue_move(struct queue *to, struct queue *from)
{
	if (!from->first)
		return;
	*to->end = from->first;
	to->end = from->end;
	queue_init(from);
}

static uint64_t work_of(const struct request *request)
{
	uint64_t count = le32toh(request->op.count), width = le16toh(request->op.width);

	switch (request->op.code) {
	case WIRE_OP_UNMAP:
		return WIRE_CHUNK_BYTES;
	case WIRE_OP_CLEAR:
	case WIRE_OP_COPY:
		return 2 * count;
	case WIRE_OP_AGGREGATE:
	case WIRE_OP_CALL:
		return 2 * count * width;
	case WIRE_OP_REHASH:
		return le32toh(((const struct wire_rehash *)request->payload)->slots) *
		       slot_work(width);
	case WIRE_OP_SCAN:
		return WIRE_MAX_SCAN;
	default:
		return 0; /* the batch's length bounds these well enough */
	}
}

/* Sends as many of the unsent as fit in one batch. */
static int send_batch(struct store *store)
{
	size_t size = sizeof(struct wire_header), reply = size, work = 0;
	unsigned char *batch = store->transport->buffer(store->transport);
	struct request **link = &store->unsent.first, *request;
	struct wire_header header;

	for (; (request = *link); link = &request->next) {
		size_t payload = le32toh(request->op.payload);

		reply += sizeof(struct wire_result) + wire_result_bytes(&request->op);
		work += work_of(request);
		if (size + sizeof(request->op) + payload > WIRE_MAX_BATCH ||
		    reply > WIRE_MAX_BATCH || work > PLANNED_WORK)
			break;
		memcpy(batch + size, &request->op, sizeof(request->op));
		if (payload)
			memcpy(batch + size + sizeof(request->op), request->payload, payload);
		size += sizeof(request->op) + payload;
	}
	if (request == store->unsent.first)
		return fail(EMSGSIZE, "a request does not fit in a batch");
	store->batches[store->sent % WIRE_WINDOW] = store->unsent.first;
	*link = NULL;
	store->unsent.first = request;
	if (!request)
		queue_init(&store->unsent);

	header = wire_batch_header(WIRE_BATCH, size, htole32(store->sent++));
	memcpy(batch, &header, sizeof(header));
	add_relaxed(&store->sent_bytes, size);
	return store->transport->send(store->transport, size);
}

/* All of it is checked before any of it is believed. */
static int check_results(const struct request *request, const unsigned char *reply, size_t size,
			 uint32_t sequence)
{
	struct wire_header header = wire_batch_header(WIRE_RESULTS, size, htole32(sequence));
	size_t at = sizeof(header);
	struct wire_result result;

	for (; request && at + sizeof(result) <= size; request = request->next) {
		memcpy(&result, reply + at, sizeof(result));
		if (!wire_result_fits(&request->op, &result))
			break;
		if (le32toh(result.outcome) == WIRE_BROKEN)
			return fail(EIO, "reading or writing its storage failed");
		at += sizeof(result) + le32toh(result.length);
	}
	if (request || at != size || memcmp(reply, &header, sizeof(header)))
		return fail(EPROTO, "the server sent a malformed reply");
	return 0;
}

/* With no @results, they fail. Returns how many there were. */
static size_t complete(struct request *request, const unsigned char *results)
{
	struct wire_result result = { htole32(OUTCOME_LOST), 0 };
	struct task *waiters, **end = &waiters;
	size_t count = 0;

	for (struct request *next; request; request = next, count++) {
		if (results) {
			memcpy(&result, results, sizeof(result));
			if (result.length)
				memcpy(request->result, results + sizeof(result),
				       le32toh(result.length));
			results += sizeof(result) + le32toh(result.length);
		}
		next = request->next;
		request->outcome = le32toh(result.outcome);
		request->length = le32toh(result.length);
		if (request->waiter) {
			*end = request->waiter;
			end = &request->waiter->next;
		}
		if (request->done)
			request->done(request);
	}
	*end = NULL;
	task_wake_list(waiters);
	return count;
}

static size_t fail_all(struct store *store)
{
	size_t count = 0;

	if (!store->lost) {
		snprintf(store->why_lost, sizeof(store->why_lost), "%s", farmem_error());
		store_release(&store->lost, true);
		/* So that a server that was only slow takes its memory back. */
		store->transport->close(store->transport);
	}
	while (store->received < store->sent)
		count += complete(store->batches[store->received++ % WIRE_WINDOW], NULL);
	count += complete(store->unsent.first, NULL);
	queue_init(&store->unsent);
	return count;
}

/* Fills the window, and takes one reply. Returns how many requests that completed. */
static size_t exchange(struct store *store)
{
	struct request **oldest = &store->batches[store->received % WIRE_WINDOW];
	const void *reply;
	size_t size;

	if (store->lost)
		return fail_all(store);
	while (store->unsent.first && store->sent - store->received < WIRE_WINDOW)
		if (send_batch(store))
			return fail_all(store);
	if (store->transport->receive(store->transport, &reply, &size) ||
	    check_results(*oldest, reply, size, store->received))
		return fail_all(store);
	store->received++;
	add_relaxed(&store->round_trips, 1);
	add_relaxed(&store->received_bytes, size);
	return complete(*oldest, (const unsigned char *)reply + sizeof(struct wire_header));
}

/* The rest run under the lock. This one drops it meanwhile. */
static void wait_until_completed(struct store *store, uint64_t number)
{
	while (store->completed < number) {
		size_t count;

		if (store->pumping) {
			pthread_cond_wait(&store->progress, &store->lock);
			continue;
		}
		store->pumping = true;
		queue_move(&store->unsent, &store->queue);
		pthread_mutex_unlock(&store->lock);
		count = exchange(store);
		pthread_mutex_lock(&store->lock);
		store->completed += count;
		store->pumping = false;
		pthread_cond_broadcast(&store->progress);
	}
}

static uint64_t submit(struct store *store, struct request *request)
{
	*store->queue.end = request;
	for (; request; request = request->next) {
		store->queue.end = &request->next;
		store->submitted++;
	}
	return store->submitted;
}

static void *serve(void *argument)
{
	struct store *store = argument;

	pthread_mutex_lock(&store->lock);
	while (!store->stopping || store->completed < store->last_posted) {
		struct request ping = make_request(WIRE_OP_NOTHING, 0, 0, NULL, 0, NULL);
		uint64_t before = store->submitted;

		if (store->completed < store->last_posted)
			wait_until_completed(store, store->last_posted);
		else if (!wait_ms(&store->posted, &store->lock, KEEPALIVE_MS) &&
			 store->submitted == before)
			wait_until_completed(store, submit(store, &ping));
	}
	pthread_mutex_unlock(&store->lock);
	return NULL;
}

/* Has the store's thread see to all that is in the queue. */
static void post_queue(void *argument)
{
	struct store *store = argument;

	pthread_mutex_lock(&store->lock);
	store->last_posted = store->submitted;
	pthread_mutex_unlock(&store->lock);
	pthread_cond_signal(&store->posted);
}

void store_post(struct store *store, struct request *first)
{
	pthread_mutex_lock(&store->lock);
	submit(store, first);
	pthread_mutex_unlock(&store->lock);
	post_queue(store);
}

/* With no @task, the thread waits. */
static int run(struct store *store, struct request *requests, size_t count, struct task *task)
{
	if (!count)
		return 0;
	for (size_t i = 0; i < count; i++) {
		requests[i].next = i + 1 < count ? &requests[i + 1] : NULL;
		requests[i].waiter = i + 1 < count ? NULL : task;
	}
	pthread_mutex_lock(&store->lock);
	submit(store, requests);
	if (!task)
		wait_until_completed(store, store->submitted);
	pthread_mutex_unlock(&store->lock);
	if (task) {
		/* Not posted until the tasks beside it have had their turn, and added theirs. */
		task_defer(task, post_queue, store);
		task_suspend(task);
	}

	for (size_t i = 0; i < count; i++)
		if (requests[i].outcome &&
		    (requests[i].outcome != WIRE_ABSENT ||
		     (requests[i].op.code != WIRE_OP_GET && requests[i].op.code != WIRE_OP_DELETE)))
			return store_explain(store, requests[i].outcome);
	return 0;
}

int store_run(struct store *store, struct request *requests, size_t count)
{
	return run(store, requests, count, task_current());
}

int store_run_blocking(struct store *store, struct request *requests, size_t count)
{
	return run(store, requests, count, NULL);
}

bool store_is_lost(const struct store *store)
{
	return load_acquire(&store->lost);
}

int store_explain(struct store *store, uint32_t outcome)
{
	if (outcome == OUTCOME_LOST && store_is_lost(store))
		return fail(ENOTCONN, "the store is lost, and the far objects with it: %.400s",
			    store->why_lost);
	switch (outcome) {
	case WIRE_DONE:
		return 0;
	case WIRE_FULL:
		return fail(ENOSPC, "the store is full; free something, or give it a larger quota");
	case WIRE_UNKNOWN:
		return fail(EOPNOTSUPP, "the store has no such operation; see farmemd --plugins");
	case WIRE_DECLINED:
		return fail(ECANCELED, "the plug-in gave up");
	case WIRE_INVALID:
		return fail(EINVAL, "the store refused; a plug-in that writes needs FARMEM_WRITE");
	default:
		return fail(EPROTO, "the store refused a request, with outcome %u", outcome);
	}
}

void store_count(const struct store *store, struct farmem_stats *stats)
{
	stats->batches = load_relaxed(&store->round_trips);
	stats->sent_bytes = load_relaxed(&store->sent_bytes);
	stats->received_bytes = load_relaxed(&store->received_bytes);
}

struct store *store_open(const struct farmem_options *options)
{
	struct store *store = allocate(1, sizeof(*store));

	if (!store)
		return NULL;
	pthread_mutex_init(&store->lock, NULL);
	pthread_cond_init(&store->progress, NULL);
	pthread_cond_init(&store->posted, NULL);
	queue_init(&store->queue);
	queue_init(&store->unsent);
	store->transport = transport_open(options);
	if (store->transport && !start_thread(&store->thread, "farmem-store", serve, store))
		return store;
	if (store->transport)
		store->transport->close(store->transport);
	free(store);
	return NULL;
}

void store_close(struct store *store)
{
	pthread_mutex_lock(&store->lock);
	store->stopping = true;
	pthread_cond_signal(&store->posted);
	pthread_mutex_unlock(&store->lock);
	pthread_join(store->thread, NULL);
	if (!store->lost)
		store->transport->close(store->transport);
	free(store);
}
