// SPDX-License-Identifier: MIT
/*
 * Clients for the cache server, which check every reply. It prints the size of the
 * items in a plain table. Each line of input is then a round:
 *
 *	PORT CONNECTIONS DEPTH REQUESTS
 *
 * Each connection sends DEPTH requests at a time, of which one in 20 is a set and
 * the others gets, under Zipf. With REQUESTS of 0, they set each item once instead.
 */
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <sys/epoll.h>
#include <unistd.h>

#include "cache.h"

#define MAX_CONNECTIONS 64
#define MAX_DEPTH 256
#define MAX_MESSAGE 128

struct client {
	int fd;
	size_t received, expected;
	char replies[MAX_DEPTH * MAX_MESSAGE];
};

static struct client clients[MAX_CONNECTIONS];
static const uint64_t *trace;
static size_t next_in_trace;

static char *add_item(char *to, uint64_t key, const char *numbers)
{
	to = stpcpy(add_key(to, key), numbers);
	fill(to, DATA_BYTES, key);
	return stpcpy(to + DATA_BYTES, "\r\n");
}

/* From the item @first on if that is not 0, and otherwise from the trace. */
static void ask(struct client *client, size_t depth, uint64_t first)
{
	char requests[MAX_DEPTH * MAX_MESSAGE], *request = requests, *reply = client->replies;

	for (size_t i = 0; i < depth; i++) {
		uint64_t key = first ? (first + i - 1) % ITEMS + 1 : trace[next_in_trace++ % TRACE];

		if (first || next_in_trace % 20 == 0) {
			request = add_item(stpcpy(request, "set "), key, " 0 0 64\r\n");
			reply = stpcpy(reply, "STORED\r\n");
		} else {
			request = stpcpy(add_key(stpcpy(request, "get "), key), "\r\n");
			reply = stpcpy(add_item(stpcpy(reply, "VALUE "), key, " 0 64\r\n"),
				       "END\r\n");
		}
	}
	client->received = 0;
	client->expected = reply - client->replies;
	expect(send(client->fd, requests, request - requests, 0) == request - requests);
}

/* Returns true once all its replies are in. */
static bool hear(struct client *client)
{
	char bytes[MAX_DEPTH * MAX_MESSAGE];
	ssize_t count = recv(client->fd, bytes, client->expected - client->received, 0);

	expect(count > 0 && !memcmp(bytes, client->replies + client->received, count));
	client->received += count;
	return client->received == client->expected;
}

static void dial(struct client *client, int epoll, uint16_t port)
{
	struct sockaddr_in address = { AF_INET, htons(port), { htonl(INADDR_LOOPBACK) }, { 0 } };
	struct epoll_event event = { .events = EPOLLIN, .data.ptr = client };

	client->fd = socket(AF_INET, SOCK_STREAM, 0);
	expect(!connect(client->fd, (struct sockaddr *)&address, sizeof(address)));
	expect(!setsockopt(client->fd, IPPROTO_TCP, TCP_NODELAY, &(int){ 1 }, sizeof(int)));
	expect(!epoll_ctl(epoll, EPOLL_CTL_ADD, client->fd, &event));
}

static void exchange(int epoll, size_t connections, size_t depth, size_t requests, bool filling)
{
	struct epoll_event events[MAX_CONNECTIONS];
	size_t asked = 0;

	for (size_t i = 0; i < connections; i++, asked += depth)
		ask(&clients[i], depth, filling ? asked + 1 : 0);
	while (connections) {
		for (int count = epoll_wait(epoll, events, MAX_CONNECTIONS, -1); count-- > 0;) {
			if (!hear(events[count].data.ptr))
				continue;
			if (asked < requests)
				ask(events[count].data.ptr, depth, filling ? asked + 1 : 0);
			else
				connections--;
			asked += depth;
		}
	}
}

static void run_round(char *line)
{
	size_t port = strtoul(line, &line, 10), connections = strtoul(line, &line, 10);
	size_t depth = strtoul(line, &line, 10), requests = strtoul(line, NULL, 10);
	int epoll = epoll_create1(0);
	double start;

	expect(connections <= MAX_CONNECTIONS && depth <= MAX_DEPTH);
	for (size_t i = 0; i < connections; i++)
		dial(&clients[i], epoll, port);
	/* So that setting the connections up is not timed. */
	exchange(epoll, connections, 1, 0, !requests);
	start = seconds(WALL);
	exchange(epoll, connections, depth, requests ?: ITEMS, !requests);
	printf("%g\n", seconds(WALL) - start);
	for (size_t i = 0; i < connections; i++)
		close(clients[i].fd);
	close(epoll);
}

void bench_cache(void)
{
	char line[64];

	trace = make_trace(ITEMS);
	printf("%zu\n", PLAIN_BYTES);
	while (fgets(line, sizeof(line), stdin))
		run_round(line);
}
