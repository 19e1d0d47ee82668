// SPDX-License-Identifier: MIT
/*
 * Fuzzes the cache server, and under it tasks and the hash table. An input is what
 * one client sends, in pieces whose size its first byte gives.
 */
#include <poll.h>
#include <sys/socket.h>
#include <unistd.h>

#include "lib/examples/cache_server/cache_server.h"
#include "support.h"

struct server server;

static struct farmem_thread *host;
static struct farmem_tasks *tasks;
static int client;

/* The server may hang up at any time. */
static void send_input(struct farmem_thread *thread, void *argument)
{
	const struct text *input = argument;
	size_t piece = 1 + (unsigned char)input->bytes[0];

	(void)thread;
	for (size_t at = 1; at < input->size; at += piece) {
		expect(farmem_wait_fd(client, POLLOUT, -1) > 0);
		send(client, input->bytes + at, input->size - at < piece ? input->size - at : piece,
		     MSG_NOSIGNAL);
	}
	shutdown(client, SHUT_WR);
}

static void take_replies(struct farmem_thread *thread, void *argument)
{
	char bytes[4 * KIB], last = '\n';
	ssize_t count;

	(void)thread;
	(void)argument;
	while (farmem_wait_fd(client, POLLIN, -1) > 0 &&
	       (count = recv(client, bytes, sizeof(bytes), 0)) > 0)
		last = bytes[count - 1];
	expect(last == '\n');
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	struct text input = { (const char *)data, size };
	int fds[2];

	if (!host) {
		server.heap = open_heap(2 * MIB);
		host = attach(server.heap);
		expect(!items_open(host) && (tasks = farmem_tasks_new(host, NULL)));
	}
	if (!size)
		return 0;
	expect(!socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0, fds));
	client = fds[1];
	connection_start(tasks, fds[0]);
	expect(!farmem_spawn(tasks, send_input, &input) &&
	       !farmem_spawn(tasks, take_replies, NULL));
	expect(!farmem_tasks_run(tasks) && !server.nr_connections);
	close(client);

	items_reclaim(host);
	items_flush_at(items_count() > 0);
	expect(!items_flush_if_due(host) && !items_count());
	return 0;
}
