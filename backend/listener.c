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
}

/* Returns 0 or an errno. */
static int bind_listener(struct server *server)
{
	struct address *address = &server->options.listen;
	int error = 0;

	if (rdma_create_id(server->events, &server->listener, NULL, RDMA_PS_TCP))
		return errno;
	if (rdma_bind_addr(server->listener, &address->socket.any))
		error = errno;
	else if (!server->listener->verbs && !address_is_wildcard(address))
		error = ENODEV;
	if (error)
		close_listener(server);
	return error;
}

void listener_bind(struct server *server)
{
	struct address *address = &server->options.listen;
	const char *problem = address_resolve(address);
	int error;

	if (problem)
		errx(EXIT_FAILURE, "cannot resolve '%s': %s; give --listen an address",
		     address->host, problem);
	if (!list_devices(server))
		errx(EXIT_FAILURE,
		     "there is no RDMA device; load the card's driver and rdma_ucm, or make a "
		     "software one with 'rdma link add rxe0 type rxe netdev INTERFACE'");
	server->events = rdma_create_event_channel();
	if (!server->events || !watch(server, server->events->fd, server->events))
		err(EXIT_FAILURE, "cannot open /dev/infiniband/rdma_cm");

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
}

static void leave_device(struct server *server)
{
	struct session *session;

	warnx("the RDMA device is going away; keeping the clients' memory until one is back");
	for (struct link *link = TAILQ_FIRST(&server->links), *next; link; link = next) {
		next = TAILQ_NEXT(link, entry);
		if (link->id)
			link_close(server, link, "lost its device");
	}
	TAILQ_FOREACH(session, &server->sessions, entry)
		session_unbind(session);
	if (server->listener)
		close_listener(server);
	server->changed = true;
}

static void listen_again(struct server *server)
{
	if (bind_listener(server))
		return;
	if (rdma_listen(server->listener, SOMAXCONN)) {
		close_listener(server);
		return;
	}
	warnx("listening on %s again", server->options.listen.name);
	server->changed = true;
}

void listener_tick(struct server *server)
{
	if (server->listener && server->now_ms < server->next_survey_ms)
		return;
	server->next_survey_ms = server->now_ms + SURVEY_MS;
	if (list_devices(server)) {
		if (!server->listener)
			listen_again(server);
	} else if (server->devices && no_device_is_left()) {
		/* A listener on every device is not told when one of them goes. */
		if (server->listener)
			leave_device(server);
		release_devices(server);
	}
}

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
	else if (event.event == RDMA_CM_EVENT_DEVICE_REMOVAL)
		leave_device(server);
	else if (event.event != RDMA_CM_EVENT_ESTABLISHED && event.id->context)
		link_close(server, event.id->context, "disconnected");
}
