// SPDX-License-Identifier: GPL-2.0
/* Listening, and outliving the RDMA device: the memory stays, and waits for another. */
#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "server.h"

#define SURVEY_MS 1000
#define FIRST_DEVICE_SURVEY_MS 5000 /* on a machine without RDMA, each look runs modprobe */

/* Asking also makes librdmacm close the devices that are going away, if any other is left. */
static bool list_devices(struct server *server)
{
	struct ibv_context **devices = rdma_get_devices(NULL);

	if (!devices)
		return false;
	if (server->devices)
		rdma_free_devices(server->devices);
	server->devices = devices;
	return *devices;
}

static bool no_device_is_left(void)
{
	int count = 0;
	struct ibv_device **devices = ibv_get_device_list(&count);

	if (devices)
		ibv_free_device_list(devices);
	return devices && !count;
}

/*
 * Deleting a software device waits until its files are closed, and librdmacm
 * keeps those of the last one open. It still owns the descriptors, so they are
 * pointed elsewhere.
 */
static void release_devices(struct server *server)
{
	int null = open("/dev/null", O_RDWR | O_CLOEXEC);

	if (null < 0)
		return;
	for (struct ibv_context **device = server->devices; *device; device++) {
		dup2(null, (*device)->async_fd);
		dup2(null, (*device)->cmd_fd);
	}
	close(null);
	rdma_free_devices(server->devices);
	server->devices = NULL;
}

static void close_listener(struct server *server)
{
	rdma_destroy_id(server->listener);
	server->listener = NULL;
	status_touch(server);
}

/* [::] takes IPv4 too. RoCE answers in the class of the request, so only iWARP uses ours. */
static void set_options(struct server *server)
{
	uint8_t tos = server->options.tos;
	int off = 0;

	if (server->options.listen.socket.any.sa_family == AF_INET6)
		rdma_set_option(server->listener, RDMA_OPTION_ID, RDMA_OPTION_ID_AFONLY, &off,
				sizeof(off));
	if (server->options.tos >= 0)
		rdma_set_option(server->listener, RDMA_OPTION_ID, RDMA_OPTION_ID_TOS, &tos,
				sizeof(tos));
}

static bool open_events(struct server *server)
{
	if (server->events)
		return true;
	server->events = rdma_create_event_channel();
	if (server->events && !watch(server, server->events->fd, server->events))
		err(EXIT_FAILURE, "cannot wait for /dev/infiniband/rdma_cm");
	return server->events;
}

/* Returns 0 or an errno. */
static int bind_listener(struct server *server)
{
	struct address *address = &server->options.listen;
	int error = 0;

	if (rdma_create_id(server->events, &server->listener, NULL, RDMA_PS_TCP))
		return errno;
	set_options(server);
	if (rdma_bind_addr(server->listener, &address->socket.any))
		error = errno;
	else if (!server->listener->verbs && !address_is_wildcard(address))
		error = ENODEV;
	if (error)
		close_listener(server);
	return error;
}

/* A server that has TCP too does without a device until one turns up. */
static void do_without_device(struct server *server, const char *problem)
{
	if (!server->options.tcp.port)
		errx(EXIT_FAILURE,
		     "%s; load the card's driver and rdma_ucm, make a software one with 'rdma link "
		     "add rxe0 type rxe netdev INTERFACE', or serve over TCP with --tcp",
		     problem);
	warnx("%s; serving over TCP alone until that changes", problem);
}

void listener_bind(struct server *server)
{
	struct address *address = &server->options.listen;
	int error;

	/* A real card's driver cuts us off when it goes. Freeing what we had must then succeed. */
	setenv("RDMAV_ALLOW_DISASSOC_DESTROY", "1", 0);
	resolve_own_address(address, "--listen");
	if (!list_devices(server)) {
		do_without_device(server, "there is no RDMA device");
		return;
	}
	if (!open_events(server)) {
		do_without_device(server, "cannot open /dev/infiniband/rdma_cm");
		return;
	}

	error = bind_listener(server);
	if (error == EADDRINUSE)
		errx(EXIT_FAILURE, "%s is in use; stop what listens there, or choose another port",
		     address->name);
	if (error == ENODEV || error == EADDRNOTAVAIL)
		errx(EXIT_FAILURE,
		     "no RDMA device has %s free; choose an address of an interface in 'rdma link', "
		     "and a port that nothing listens on",
		     address->name);
	if (error)
		errx(EXIT_FAILURE, "cannot bind to %s: %s", address->name, strerror(error));
}

void listener_start(struct server *server)
{
	if (rdma_listen(server->listener, SOMAXCONN))
		err(EXIT_FAILURE, "cannot listen on %s", server->options.listen.name);
	for (struct ibv_context **device = server->devices; *device; device++)
		if (!server->listener->verbs || server->listener->verbs == *device)
			device_warn_of_limits(server, *device);
}

/* Each of a device's connections hears of its removal, and one line does for them all. */
static void report_removal_locked(struct server *server)
{
	static uint64_t quiet_until_ms;

	if (server->now_ms < quiet_until_ms)
		return;
	quiet_until_ms = server->now_ms + SURVEY_MS;
	warnx("an RDMA device is going away; keeping its clients' memory until one is back");
}

/* Has the janitor let go of the device for the session whose anchor is @id, if there is one. */
static void note_removal(struct server *server, const struct rdma_cm_id *id)
{
	struct session *session;

	server_lock(server);
	report_removal_locked(server);
	TAILQ_FOREACH(session, &server->sessions, entry)
		if (id && session->binding.anchor == id)
			session->binding.gone = true;
	pthread_cond_signal(&server->chores);
	server_unlock(server);
}

/* With no device left, tells all that hold on to one to let go. Returns whether they have. */
static bool leave_devices(struct server *server)
{
	struct session *session;
	struct link *link;
	bool held = false;

	TAILQ_FOREACH(link, &server->strangers, entry)
		held |= link->transport == &verbs_transport;
	server_lock(server);
	TAILQ_FOREACH(link, &server->links, entry) {
		if (link->transport != &verbs_transport)
			continue;
		link_interrupt_locked(link, "lost its device");
		held = true;
	}
	TAILQ_FOREACH(session, &server->sessions, entry) {
		if (!session->binding.anchor)
			continue;
		session->binding.gone = true;
		held = true;
	}
	pthread_cond_signal(&server->chores);
	server_unlock(server);
	return !held;
}

static void listen_again(struct server *server)
{
	if (!open_events(server) || bind_listener(server))
		return;
	if (rdma_listen(server->listener, SOMAXCONN)) {
		close_listener(server);
		return;
	}
	server_lock(server);
	warnx("listening on %s again", server->options.listen.name);
	server->changed = true;
	server_unlock(server);
}

void listener_tick(struct server *server)
{
	bool lost = server->events && !server->listener;

	if (!lost && server->now_ms < server->next_survey_ms)
		return;
	server->next_survey_ms =
		server->now_ms + (server->events ? SURVEY_MS : FIRST_DEVICE_SURVEY_MS);
	if (list_devices(server)) {
		if (!server->listener)
			listen_again(server);
	} else if (server->devices && no_device_is_left()) {
		/* A listener on every device is not told when one of them goes. */
		if (server->listener) {
			note_removal(server, NULL);
			close_listener(server);
		}
		if (leave_devices(server))
			release_devices(server);
	}
}

/* @id is only compared, as an anchor's holder may have destroyed it by now. */
static void handle_bad_news(struct server *server, const struct rdma_cm_id *id,
			    enum rdma_cm_event_type type)
{
	struct link *link;

	if (type == RDMA_CM_EVENT_DEVICE_REMOVAL)
		note_removal(server, id);
	/* Its device has gone, or its address has moved to another. The next tick listens anew. */
	if (id == server->listener)
		close_listener(server);
	TAILQ_FOREACH(link, &server->strangers, entry)
		if (link->transport == &verbs_transport && link->rdma.id == id)
			break;
	if (link)
		stranger_close(link, "disconnected");
}

/* These are the events of the listener, the strangers and the anchors. A link has its own. */
void listener_poll(struct server *server)
{
	unsigned char data[UINT8_MAX];
	struct rdma_cm_event *queued, event;

	/* An id cannot be destroyed until its event is acknowledged, which frees the event. */
	if (rdma_get_cm_event(server->events, &queued))
		return;
	event = *queued;
	if (event.param.conn.private_data_len)
		memcpy(data, event.param.conn.private_data, event.param.conn.private_data_len);
	event.param.conn.private_data = data;
	rdma_ack_cm_event(queued);

	if (event.event == RDMA_CM_EVENT_CONNECT_REQUEST)
		verbs_request(server, event.id, &event.param.conn);
	else if (event.event != RDMA_CM_EVENT_ESTABLISHED)
		handle_bad_news(server, event.id, event.event);
}
