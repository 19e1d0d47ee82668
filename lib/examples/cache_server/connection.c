// SPDX-License-Identifier: MIT
/*
 * Each client has a task. That takes the requests which have arrived, up to a
 * window of them, runs each as a task of its own, and replies in order. A request
 * that depends on one in the window waits for the next.
 */
#include <errno.h>
#include <poll.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#include "cache_server.h"

#define READ_BYTES (16 << 10)
#define KEPT_BYTES (64 << 10) /* a larger buffer is freed once it is empty */

struct connection {
	struct farmem_tasks *tasks;
	int fd;
	bool ending;
	struct parser parser;
	struct buffer input, output;
	const char *failure; /* of a key of this retrieval, to be given in place of its END */

	struct farmem_mutex mutex;
	struct farmem_cond finished;
	size_t nr_running, nr_requests, nr_changes;
	struct request window[WINDOW];
};

static void send_output(struct connection *connection)
{
	struct buffer *output = &connection->output;

	for (size_t done = 0; done < output->size && !output->failed;) {
		ssize_t sent = send(connection->fd, output->bytes + done, output->size - done,
				    MSG_NOSIGNAL);

		if (sent >= 0) {
			done += sent;
			server.bytes_written += sent;
		} else if (errno != EAGAIN || farmem_wait_fd(connection->fd, POLLOUT, -1) < 0) {
			output->failed = true;
		}
	}
	connection->ending |= output->failed;
	output->size = 0;
	if (output->room > KEPT_BYTES && !output->failed)
		buffer_free(output);
}

static void add_reply(struct connection *connection, struct request *request)
{
	struct buffer *output = &connection->output;
	const char *answer = request->answer;

	if (is_retrieval(request->verb)) {
		connection->failure = connection->failure ?: answer;
		answer = request->last ? connection->failure ?: "END" : NULL;
		if (request->last)
			connection->failure = NULL;
	}
	output->failed |= request->reply.failed;
	if (!request->noreply) {
		buffer_add(output, request->reply.bytes, request->reply.size);
		if (answer) {
			buffer_add_string(output, answer);
			buffer_add_string(output, "\r\n");
		}
	}
	buffer_free(&request->reply);
	if (output->size > KEPT_BYTES)
		send_output(connection);
}

static void run_request(struct farmem_thread *thread, void *argument)
{
	struct request *request = argument;
	struct connection *connection = request->connection;

	execute(thread, request);
	farmem_lock(&connection->mutex);
	if (!--connection->nr_running)
		farmem_cond_broadcast(&connection->finished);
	farmem_unlock(&connection->mutex);
}

/* This task runs the last request itself, and any for which no other can be had. */
static void run_window(struct farmem_thread *thread, struct connection *connection)
{
	struct request *end = connection->window + connection->nr_requests;

	connection->nr_running = connection->nr_requests;
	for (struct request *request = connection->window; request < end; request++)
		if (request + 1 == end || farmem_spawn(connection->tasks, run_request, request))
			run_request(thread, request);
	farmem_lock(&connection->mutex);
	while (connection->nr_running)
		farmem_cond_wait(&connection->finished, &connection->mutex);
	farmem_unlock(&connection->mutex);

	for (struct request *request = connection->window; request < end; request++)
		add_reply(connection, request);
	connection->nr_requests = connection->nr_changes = 0;
}

static bool is_change(const struct request *request)
{
	return request->verb > GETS && request->verb < FLUSH_ALL;
}

static bool is_barrier(const struct request *request)
{
	return request->verb == FLUSH_ALL || request->verb == STATS;
}

static bool must_wait(const struct connection *connection, const struct request *request)
{
	const struct request *other = connection->window, *end = other + connection->nr_requests;

	if (connection->nr_requests == WINDOW || is_barrier(request) ||
	    (other < end && is_barrier(other)))
		return true;
	for (; other < end && (connection->nr_changes || is_change(request)); other++)
		if ((is_change(other) || is_change(request)) && request->key.size &&
		    other->key.size == request->key.size &&
		    !memcmp(other->key.bytes, request->key.bytes, request->key.size))
			return true;
	return false;
}

static void answer_input(struct farmem_thread *thread, struct connection *connection)
{
	struct buffer *input = &connection->input;
	struct text rest = { input->bytes, input->size };
	struct request request;

	while (!connection->ending && parse_request(&connection->parser, &rest, &request)) {
		if (must_wait(connection, &request))
			run_window(thread, connection);
		request.connection = connection;
		connection->window[connection->nr_requests++] = request;
		connection->nr_changes += is_change(&request);
		connection->ending |= request.verb == QUIT;
	}
	run_window(thread, connection);
	send_output(connection);
	if (rest.size < input->size)
		memmove(input->bytes, rest.bytes, rest.size);
	input->size = rest.size;
	if (!input->size && input->room > KEPT_BYTES)
		buffer_free(input);
}

/* It waits even if input is there, so that a busy client cannot shut the others out. */
static bool receive(struct connection *connection)
{
	struct buffer *input = &connection->input;
	ssize_t count;

	do {
		if (farmem_wait_fd(connection->fd, POLLIN, -1) < 0 ||
		    !buffer_reserve(input, READ_BYTES))
			return false;
		count = recv(connection->fd, input->bytes + input->size, input->room - input->size,
			     0);
	} while (count < 0 && errno == EAGAIN);
	if (count <= 0)
		return false;
	input->size += count;
	server.bytes_read += count;
	return true;
}

static void serve(struct farmem_thread *thread, void *argument)
{
	struct connection *connection = argument;

	server.total_connections++;
	server.nr_connections++;

	while (!connection->ending && receive(connection))
		answer_input(thread, connection);

	server.nr_connections--;
	close(connection->fd);
	buffer_free(&connection->input);
	buffer_free(&connection->output);
	free(connection);
}

void connection_start(struct farmem_tasks *tasks, int fd)
{
	struct connection *connection = calloc(1, sizeof(*connection));

	if (connection) {
		connection->tasks = tasks;
		connection->fd = fd;
	}
	if (connection && !farmem_spawn(tasks, serve, connection))
		return;
	free(connection);
	close(fd);
}
