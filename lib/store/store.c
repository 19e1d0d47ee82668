// SPDX-License-Identifier: MIT
#include "store.h"

#include <stdio.h>
#include <stdlib.h>
#include <sys/queue.h>
#include <unistd.h>

#include "batch.h"
#include "lib/tasks/scheduler.h"
#include "session.h"

#define KEEPALIVE_MS 5000
#define EXIT_WAIT_MS 1000

struct queue {
	struct request *first, **end;
};

/* A thread that waits while another pumps. */
struct sleeper {
	LIST_ENTRY(sleeper) entry;
	uint64_t number; /* of its last request */
	pthread_cond_t woken;
};

struct store {
	pthread_mutex_t lock;
	pthread_cond_t progress; /* for exit(), which waits until nobody pumps */
	pthread_cond_t posted;
	LIST_HEAD(, sleeper) sleepers; /* the latest first */
	struct queue queue;
	uint64_t submitted, completed, last_posted; /* requests are numbered in order */
	bool pumping, stopping, exiting;
	pthread_t thread;

	/* These are for the thread that pumps. */
	struct session session;
	struct queue unsent;
	struct request *batches[WIRE_WINDOW];
	uint64_t sent, received;

	bool lost;
	char why_lost[ERROR_LEN];
	uint64_t round_trips, sent_bytes, received_bytes, reconnects;

	LIST_ENTRY(store) entry;
};

static pthread_mutex_t stores_lock = PTHREAD_MUTEX_INITIALIZER;
static LIST_HEAD(, store) stores;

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

static int transmit(struct store *store, uint64_t number)
{
	struct transport *transport = store->session.transport;
	size_t size = batch_encode(store->batches[number % WIRE_WINDOW], number,
				   transport->buffer(transport));

	add_relaxed(&store->sent_bytes, size);
	return transport->send(transport, size);
}

/* Sends the batches from @first on again, and then as many of the unsent as the window takes. */
static int fill_window(struct store *store, uint64_t first)
{
	int err = 0;

	for (uint64_t number = first; !err && number < store->sent; number++)
		err = transmit(store, number);
	while (!err && store->unsent.first && store->sent - store->received < WIRE_WINDOW) {
		struct request *batch = batch_cut(&store->unsent.first);

		if (!batch)
			return fail(EMSGSIZE, "a request does not fit in a batch");
		if (!store->unsent.first)
			queue_init(&store->unsent);
		store->batches[store->sent % WIRE_WINDOW] = batch;
		err = transmit(store, store->sent++);
	}
	return err;
}

static int await_reply(struct store *store, const void **reply, size_t *size)
{
	struct session *session = &store->session;
	struct outage outage = { 0 };

	for (uint64_t first = store->sent;; first = store->received) {
		int err = fill_window(store, first) ?:
				  session->transport->receive(session->transport, reply, size);

		if (!err || session_resume(session, &outage, err))
			return err;
		add_relaxed(&store->reconnects, 1);
	}
}

static size_t fail_all(struct store *store)
{
	size_t count = 0;

	if (!store->lost) {
		snprintf(store->why_lost, sizeof(store->why_lost), "%s", farmem_error());
		store_release(&store->lost, true);
		/* So that a server that was only slow takes its memory back. */
		session_close(&store->session);
	}
	while (store->received < store->sent)
		count += batch_complete(store->batches[store->received++ % WIRE_WINDOW], NULL);
	count += batch_complete(store->unsent.first, NULL);
	queue_init(&store->unsent);
	return count;
}

/* Fills the window, and takes one reply. Returns how many requests that completed. */
static size_t exchange(struct store *store)
{
	struct request **oldest = &store->batches[store->received % WIRE_WINDOW];
	const void *reply = NULL;
	size_t size = 0;

	if (store->lost || await_reply(store, &reply, &size) ||
	    batch_check(*oldest, reply, size, store->received))
		return fail_all(store);
	store->received++;
	add_relaxed(&store->round_trips, 1);
	add_relaxed(&store->received_bytes, size);
	return batch_complete(*oldest, (const unsigned char *)reply + sizeof(struct wire_header));
}

/* The rest run under the lock. This one drops it meanwhile. */
static void sleep_for(struct store *store, uint64_t number)
{
	struct sleeper sleeper = { .number = number, .woken = PTHREAD_COND_INITIALIZER };

	LIST_INSERT_HEAD(&store->sleepers, &sleeper, entry);
	pthread_cond_wait(&sleeper.woken, &store->lock);
	LIST_REMOVE(&sleeper, entry);
	pthread_cond_destroy(&sleeper.woken);
}

static void wake_completed(struct store *store)
{
	struct sleeper *sleeper;

	LIST_FOREACH(sleeper, &store->sleepers, entry)
		if (sleeper->number <= store->completed)
			pthread_cond_signal(&sleeper->woken);
}

/* Drops the lock meanwhile. Whoever leaves with nobody pumping wakes a sleeper to take over. */
static void wait_until_completed(struct store *store, uint64_t number)
{
	while (store->completed < number) {
		size_t count;

		if (store->pumping || store->exiting) {
			sleep_for(store, number);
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
		wake_completed(store);
	}
	if (!store->pumping && !LIST_EMPTY(&store->sleepers))
		pthread_cond_signal(&LIST_FIRST(&store->sleepers)->woken);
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

static bool has_failed(const struct request *request)
{
	if (request->outcome != WIRE_ABSENT)
		return request->outcome;
	return request->op.code != WIRE_OP_GET && request->op.code != WIRE_OP_GET_TRIMMED &&
	       request->op.code != WIRE_OP_DELETE;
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
		if (has_failed(&requests[i]))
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
	stats->reconnects = load_relaxed(&store->reconnects);
}

/* A child has none of its parent's stores. */
static void forget_stores(void)
{
	pthread_mutex_init(&stores_lock, NULL);
	LIST_INIT(&stores);
}

static void prepare_for_forks(void)
{
	pthread_atfork(NULL, NULL, forget_stores);
}

static void remember(struct store *store)
{
	static pthread_once_t once = PTHREAD_ONCE_INIT;

	pthread_once(&once, prepare_for_forks);
	pthread_mutex_lock(&stores_lock);
	LIST_INSERT_HEAD(&stores, store, entry);
	pthread_mutex_unlock(&stores_lock);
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
	if (!session_open(&store->session, options) &&
	    !start_thread(&store->thread, "farmem-store", serve, store)) {
		remember(store);
		return store;
	}
	session_close(&store->session);
	free(store);
	return NULL;
}

void store_close(struct store *store)
{
	pthread_mutex_lock(&stores_lock);
	LIST_REMOVE(store, entry);
	pthread_mutex_unlock(&stores_lock);
	pthread_mutex_lock(&store->lock);
	store->stopping = true;
	store_release(&store->session.closing, true);
	pthread_cond_signal(&store->posted);
	pthread_mutex_unlock(&store->lock);
	pthread_join(store->thread, NULL);
	session_leave(&store->session, store->sent - store->received, 0);
	session_close(&store->session);
	free(store);
}

/* Threads that still want the store wait for the process to end, and see no error. */
static void leave_at_exit(struct store *store)
{
	/* exit() may have been called by a signal's handler, with the lock held. */
	for (int ms = 0; pthread_mutex_trylock(&store->lock); usleep(1000))
		if (ms++ == EXIT_WAIT_MS)
			return;
	store->exiting = true;
	while (store->pumping && wait_ms(&store->progress, &store->lock, EXIT_WAIT_MS))
		;
	if (!store->pumping)
		session_leave(&store->session, store->sent - store->received, EXIT_WAIT_MS);
	pthread_mutex_unlock(&store->lock);
}

/* A server cannot tell an exit from a broken connection, and would keep the objects. */
static __attribute__((destructor)) void leave_all(void)
{
	if (pthread_mutex_trylock(&stores_lock))
		return;
	for (struct store *store = LIST_FIRST(&stores); store; store = LIST_NEXT(store, entry))
		leave_at_exit(store);
	pthread_mutex_unlock(&stores_lock);
}
