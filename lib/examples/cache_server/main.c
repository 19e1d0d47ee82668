// SPDX-License-Identifier: MIT
/* The options, the threads and the listening socket. */
#include <ctype.h>
#include <err.h>
#include <errno.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>

#include "cache_server.h"

#define MAX_THREADS 256
#define RECLAIM_MS 100
#define RETRY_MS 100

#define USAGE                                                                                    \
	"usage: cache_server PORT LOCAL_SIZE [THREADS]\n"                                        \
	"\n"                                                                                     \
	"Serves memcached's text protocol on 127.0.0.1, or with a PORT of 0 on any free port.\n" \
	"LOCAL_SIZE, such as 64M, is the memory for items; the rest are in $FARMEM_STORE.\n"

struct worker {
	struct farmem_thread *thread;
	struct farmem_tasks *tasks;
};

struct server server;

static struct worker workers[MAX_THREADS];
static int listener;

/* The workers accept in turn, so that each gets its share of the clients. */
static struct farmem_mutex accepting;
static struct farmem_cond turn_changed;
static size_t turn;

static unsigned int parse_option(const char *name, const char *text, unsigned int least,
				 unsigned int most)
{
	uint64_t number;

	if (!parse_number((struct text){ text, strlen(text) }, &number) || number < least ||
	    number > most)
		errx(2, "bad %s '%s'; give a number from %u to %u", name, text, least, most);
	return number;
}

/* Bytes, or with K, M, G or T and perhaps B, i or iB, powers of 1024. */
static size_t parse_size(const char *text)
{
	const char *units = "KMGT", *unit;
	char *end;
	double size = strtod(text, &end);
	bool plain = end > text && (size_t)(end - text) == strspn(text, "0123456789.");

	end += strspn(end, " ");
	unit = *end ? strchr(units, toupper((unsigned char)*end)) : NULL;
	if (unit) {
		size *= 1ULL << 10 * (unit - units + 1);
		end += 1 + (tolower((unsigned char)end[1]) == 'i');
	}
	end += toupper((unsigned char)*end) == 'B';
	if (!plain || *end || size < 2 << 20 || size > 0x1p43)
		errx(2, "bad LOCAL_SIZE '%s'; give a size from 2M to 8T, such as 64M", text);
	return size;
}

static void listen_on_loopback(void)
{
	struct sockaddr_in address = {
		AF_INET, htons(server.port), { htonl(INADDR_LOOPBACK) }, { 0 }
	};
	socklen_t size = sizeof(address);
	struct rlimit files;
	int on = 1;

	listener = socket(AF_INET, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
	if (listener < 0 || setsockopt(listener, SOL_SOCKET, SO_REUSEADDR, &on, sizeof(on)) ||
	    setsockopt(listener, IPPROTO_TCP, TCP_NODELAY, &on, sizeof(on)) ||
	    bind(listener, (struct sockaddr *)&address, size) || listen(listener, SOMAXCONN) ||
	    getsockname(listener, (struct sockaddr *)&address, &size))
		err(1, "cannot listen on 127.0.0.1:%u", server.port);
	server.port = ntohs(address.sin_port);
	if (!getrlimit(RLIMIT_NOFILE, &files))
		setrlimit(RLIMIT_NOFILE, &(struct rlimit){ files.rlim_max, files.rlim_max });
}

static int accept_client(void)
{
	for (;;) {
		int fd = accept4(listener, NULL, NULL, SOCK_NONBLOCK | SOCK_CLOEXEC);

		if (fd >= 0)
			return fd;
		if (errno != EAGAIN || farmem_wait_fd(listener, POLLIN, -1) < 0)
			farmem_wait_fd(-1, 0, RETRY_MS);
	}
}

static void accept_clients(struct farmem_thread *thread, void *argument)
{
	struct worker *worker = argument;
	int fd;

	(void)thread;
	for (;;) {
		farmem_lock(&accepting);
		while (worker != &workers[turn % server.nr_threads])
			farmem_cond_wait(&turn_changed, &accepting);
		fd = accept_client();
		turn++;
		farmem_cond_broadcast(&turn_changed);
		farmem_unlock(&accepting);
		connection_start(worker->tasks, fd);
	}
}

static void *work(void *argument)
{
	struct worker *worker = argument;

	worker->tasks = farmem_tasks_new(worker->thread, NULL);
	if (!worker->tasks || farmem_spawn(worker->tasks, accept_clients, worker))
		errx(1, "%s", farmem_error());
	farmem_tasks_run(worker->tasks);
	return NULL;
}

static void *sweep(void *thread)
{
	while (!farmem_wait_fd(-1, 0, RECLAIM_MS))
		items_reclaim(thread);
	return NULL;
}

static void start(void *(*run)(void *), void *argument)
{
	pthread_t id;

	errno = pthread_create(&id, NULL, run, argument);
	if (errno)
		err(1, "cannot start a thread");
}

static struct farmem_thread *attach(void)
{
	struct farmem_thread *thread = server.heap ? farmem_attach(server.heap) : NULL;

	if (!thread)
		errx(1, "%s", farmem_error());
	return thread;
}

int main(int argc, char **argv)
{
	struct farmem_options options = { .size = sizeof(options) };
	struct farmem_thread *thread;
	sigset_t endings;

	if (argc < 3 || argc > 4) {
		bool asked = argc == 2 && (!strcmp(argv[1], "--help") || !strcmp(argv[1], "-h"));

		fputs(USAGE, asked ? stdout : stderr);
		return asked ? 0 : 2;
	}
	server.port = parse_option("PORT", argv[1], 0, UINT16_MAX);
	options.local_bytes = parse_size(argv[2]);
	server.nr_threads = argc > 3 ? parse_option("THREADS", argv[3], 1, MAX_THREADS) : 1;
	server.started_ms = now_ms();

	server.heap = farmem_open(&options);
	thread = attach();
	if (items_open(thread))
		errx(1, "%s", farmem_error());
	listen_on_loopback();

	sigemptyset(&endings);
	sigaddset(&endings, SIGINT);
	sigaddset(&endings, SIGTERM);
	sigprocmask(SIG_BLOCK, &endings, NULL);
	start(sweep, thread);
	for (struct worker *worker = workers; worker < workers + server.nr_threads; worker++) {
		worker->thread = attach();
		start(work, worker);
	}
	printf("listening on 127.0.0.1:%u\n", server.port);
	fflush(stdout);
	/* On exit, the library has the store free the items. */
	return sigwait(&endings, &(int){ 0 });
}
