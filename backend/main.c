// SPDX-License-Identifier: GPL-2.0
/* farmemd's start, its event loop and its end. */
#include <err.h>
#include <openssl/crypto.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <sys/resource.h>
#include <sys/signalfd.h>
#include <time.h>
#include <unistd.h>

#include "common/size.h"
#include "server.h"

#define TICK_MS 250

static void advance_clock(struct server *server)
{
	static uint64_t last_ms;
	struct timespec now;
	uint64_t now_ms;

	clock_gettime(CLOCK_MONOTONIC, &now);
	now_ms = now.tv_sec * 1000ULL + now.tv_nsec / 1000000;
	server->now_ms += now_ms - last_ms < 2ULL * TICK_MS ? now_ms - last_ms : 2ULL * TICK_MS;
	last_ms = now_ms;
}

static int open_signals(struct server *server)
{
	static const int handled[] = { SIGTERM, SIGINT, SIGHUP, SIGQUIT, SIGUSR1 };
	sigset_t signals;
	int fd;

	/* A log that nobody reads any more must not take the clients' pages with it. */
	signal(SIGPIPE, SIG_IGN);
	sigemptyset(&signals);
	for (size_t i = 0; i < sizeof(handled) / sizeof(handled[0]); i++)
		sigaddset(&signals, handled[i]);
	fd = signalfd(-1, &signals, SFD_CLOEXEC);
	if (fd < 0 || sigprocmask(SIG_BLOCK, &signals, NULL) || !watch(server, fd, NULL))
		err(EXIT_FAILURE, "cannot handle signals");
	return fd;
}

static unsigned int count_clients_locked(const struct server *server)
{
	const struct session *session;
	unsigned int count = 0;

	TAILQ_FOREACH(session, &server->sessions, entry)
		count += !session->ended;
	return count;
}

static bool may_stop_locked(const struct server *server, unsigned int signal)
{
	unsigned int clients = count_clients_locked(server);

	if (signal == SIGQUIT || (signal != SIGUSR1 && !clients))
		return true;
	status_log_locked(server);
	if (signal != SIGUSR1)
		warnx("not stopping under %u client%s; run 'farmemctl backend drain' on each, or "
		      "force it with 'kill -QUIT %d' and lose their pages here",
		      clients, clients == 1 ? "" : "s", getpid());
	return false;
}

/* Returns whether to go on. */
static bool handle_signal(struct server *server, int fd)
{
	struct signalfd_siginfo info;
	bool stop;

	if (read(fd, &info, sizeof(info)) != sizeof(info))
		return true;
	server_lock(server);
	stop = may_stop_locked(server, info.ssi_signo);
	server_unlock(server);
	return !stop;
}

static void tick(struct server *server)
{
	strangers_expire(server);
	server_lock(server);
	links_expire_locked(server);
	sessions_expire_locked(server);
	server_unlock(server);
	if (server->options.listen.port)
		listener_tick(server);
	tcp_tick(server);
	status_write(server);
}

static void dispatch(struct server *server, void *owner)
{
	if (owner == server->events)
		listener_poll(server);
	else if (owner == &server->tcp)
		tcp_accept(server);
	else
		stranger_poll(owner);
}

static void serve(struct server *server, int signals)
{
	uint64_t next_tick_ms = 0;

	for (;;) {
		struct epoll_event event;
		/* One at a time, as handling an event may free the owner of the next. */
		int ready = epoll_wait(server->epoll, &event, 1, TICK_MS);

		advance_clock(server);
		if (ready == 1 && event.data.ptr)
			dispatch(server, event.data.ptr);
		else if (ready == 1 && !handle_signal(server, signals))
			return;
		if (server->now_ms >= next_tick_ms) {
			tick(server);
			next_tick_ms = server->now_ms + TICK_MS;
		}
	}
}

/* Each queue over TCP is a descriptor. */
static void raise_file_limit(void)
{
	struct rlimit limit;

	if (getrlimit(RLIMIT_NOFILE, &limit))
		return;
	limit.rlim_cur = limit.rlim_max;
	setrlimit(RLIMIT_NOFILE, &limit);
}

static void load_plugins(struct server *server)
{
	const char *path = server->options.plugins_path;
	char problem[PLUGINS_ERROR_LEN];

	if (path && !plugins_load(&server->plugins, path, problem))
		errx(EXIT_FAILURE, "%s", problem);
	for (unsigned int i = 0; i < server->plugins.count; i++)
		warnx("offering the plug-in '%s'", server->plugins.plugins[i]->name);
}

static void set_up(struct server *server)
{
	struct options *options = &server->options;
	char problem[KEYFILE_ERROR_LEN];

	TAILQ_INIT(&server->sessions);
	TAILQ_INIT(&server->links);
	TAILQ_INIT(&server->strangers);
	/* Clients' threads may still be using it at the exit. */
	OPENSSL_init_crypto(OPENSSL_INIT_NO_ATEXIT, NULL);
	fill_randomly(&server->instance, sizeof(server->instance));
	if (keyfile_read(options->key_path, &server->key, problem))
		errx(EXIT_FAILURE, "%s", problem);
	server->epoll = epoll_create1(EPOLL_CLOEXEC);
	if (server->epoll < 0)
		err(EXIT_FAILURE, "cannot wait for events");
	raise_file_limit();
	locking_check_limit(server);
	load_plugins(server);
	log_decouple();
	if (options->listen.port)
		listener_bind(server);
	if (options->tcp.port)
		tcp_bind(server);
	/* Last, so that the providers and plug-ins are loaded before memory is locked. */
	memory_init(server, device_node(server));
	janitor_start(server);
}

static void announce(const struct options *options, const struct address *address, const char *how)
{
	if (address->port)
		warnx("listening on %s%s with %s; each client may have %s, kept for %u s when it is away",
		      address->name, how, size_text(options->size), size_text(options->quota),
		      options->grace_seconds);
}

int main(int argc, char **argv)
{
	static struct server server = {
		.lock = PTHREAD_MUTEX_INITIALIZER,
		.progress = PTHREAD_COND_INITIALIZER,
		.chores = PTHREAD_COND_INITIALIZER,
		.changed = true,
	};
	const struct options *options = &server.options;
	int signals;

	options_parse(argc, argv, &server.options);
	set_up(&server);
	signals = open_signals(&server);
	if (server.listener)
		listener_start(&server);
	if (options->tcp.port)
		tcp_start(&server);
	if (!status_write(&server))
		err(EXIT_FAILURE, "cannot write the --status file %s", options->status_path);
	if (server.listener)
		announce(options, &options->listen, "");
	announce(options, &options->tcp, " (TCP)");

	serve(&server, signals);

	/* For good, so that the other threads stop at their next step. */
	server_lock(&server);
	warnx("stopping, with %s lent", size_text(options->size - server.free_bytes));
	if (options->status_path)
		unlink(options->status_path);
	keyfile_wipe(&server.key);
	return EXIT_SUCCESS;
}
