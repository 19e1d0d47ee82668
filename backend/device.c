// SPDX-License-Identifier: GPL-2.0
/* What paging sessions hold on an RDMA device, and the limits that the device sets on that. */
#include <err.h>
#include <errno.h>
#include <ifaddrs.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "common/size.h"
#include "server.h"

/* Each link needs a queue pair and two registrations at most, apart from its queues and chunks. */
#define MAX_LINKS (2 * MAX_SESSIONS + MAX_STRANGERS)
/* A card pins a queue pair's rings against RLIMIT_MEMLOCK. A queue's are the smallest there are. */
#define RING_BYTES (8 << 10)
#define FULL_MS 30000

/*
 * A client reuses a slot only after its last write has completed, and checks what it reads, so the
 * card need not keep writes in order on the bus. A card that cannot relax that ignores the flag.
 */
#define CHUNK_ACCESS                                                                 \
	(IBV_ACCESS_LOCAL_WRITE | IBV_ACCESS_REMOTE_READ | IBV_ACCESS_REMOTE_WRITE | \
	 IBV_ACCESS_RELAXED_ORDERING)

static int node_of(const struct ibv_context *device)
{
	char path[PATH_MAX], line[16] = "-1";
	FILE *file;

	snprintf(path, sizeof(path), "%s/device/numa_node", device->device->ibdev_path);
	file = fopen(path, "re");
	if (file) {
		(void)!fgets(line, sizeof(line), file);
		fclose(file);
	}
	return (int)strtol(line, NULL, 10);
}

/* The NUMA node of all the devices that the server listens on, or -1 if there is no such one. */
int device_node(const struct server *server)
{
	int node;

	if (!server->listener)
		return -1;
	if (server->listener->verbs)
		return node_of(server->listener->verbs);
	node = node_of(*server->devices);
	for (struct ibv_context **device = server->devices; *device; device++)
		if (node_of(*device) != node)
			return -1;
	return node;
}

/* What is left of @limit when the links have theirs. They get no more than a quarter. */
static unsigned int beyond_links(unsigned int limit, unsigned int for_each_link)
{
	return limit - lesser((uint64_t)for_each_link * MAX_LINKS, limit / 4);
}

static bool read_limits(struct ibv_context *device, struct binding *binding)
{
	struct ibv_device_attr attributes;

	if (ibv_query_device(device, &attributes))
		return false;
	binding->max_bytes = (uint64_t)beyond_links(attributes.max_mr, 2) * WIRE_CHUNK_BYTES;
	binding->max_queues = beyond_links(attributes.max_qp, 1);
	return true;
}

void device_warn_of_limits(const struct server *server, struct ibv_context *device)
{
	struct binding limits;

	if (read_limits(device, &limits) && limits.max_bytes < server->options.size)
		warnx("%s has registrations for only %s of the pool, so its clients get no more",
		      ibv_get_device_name(device->device), size_text(limits.max_bytes));
}

/* Lets go of the device, but not of the memory. The session has no queues. */
void device_unbind(struct server *server, struct session *session)
{
	struct ibv_pd *pd = session->binding.pd;
	struct rdma_cm_id *anchor = session->binding.anchor;
	struct chunk *chunk;

	if (!anchor)
		return;
	LIST_FOREACH(chunk, &session->chunks, entry)
		device_unregister(server, chunk);

	/* Others look at the domain under the lock, and take the anchor to mean that we hold on. */
	server_lock(server);
	session->binding.pd = NULL;
	server_unlock(server);
	if (pd)
		ibv_dealloc_pd(pd);
	rdma_destroy_id(anchor);
	server_lock(server);
	session->binding = (struct binding){ 0 };
	server_unlock(server);
}

/* The connection manager leaves a link-local address without its scope, which binding needs. */
static void find_scope(struct sockaddr_in6 *address)
{
	struct ifaddrs *all;

	if (getifaddrs(&all))
		return;
	for (const struct ifaddrs *one = all; one; one = one->ifa_next) {
		const struct sockaddr_in6 *own = (const struct sockaddr_in6 *)one->ifa_addr;

		if (own && own->sin6_family == AF_INET6 &&
		    IN6_ARE_ADDR_EQUAL(&own->sin6_addr, &address->sin6_addr))
			address->sin6_scope_id = own->sin6_scope_id;
	}
	freeifaddrs(all);
}

/* At the address where the connection @id arrived, and any port. */
static bool drop_anchor(struct server *server, struct session *session, struct rdma_cm_id *id)
{
	struct rdma_addr address = id->route.addr;
	struct rdma_cm_id *anchor;

	/* The port is at the same place in both families. */
	address.src_sin.sin_port = 0;
	if (address.src_addr.sa_family == AF_INET6 &&
	    IN6_IS_ADDR_LINKLOCAL(&address.src_sin6.sin6_addr))
		find_scope(&address.src_sin6);
	if (rdma_create_id(server->events, &anchor, NULL, RDMA_PS_TCP))
		return false;
	server_lock(server);
	session->binding.anchor = anchor;
	server_unlock(server);
	return !rdma_bind_addr(anchor, &address.src_addr);
}

static bool is_bound_to(const struct session *session, const struct ibv_context *device)
{
	return session->binding.pd && session->binding.pd->context == device;
}

/* To the device of the connection @id. */
bool device_bind(struct server *server, struct session *session, struct rdma_cm_id *id)
{
	struct binding limits;
	struct ibv_pd *pd;
	bool bound;

	server_lock(server);
	bound = is_bound_to(session, id->verbs) && !session->binding.gone;
	server_unlock(server);
	if (bound)
		return true;

	device_unbind(server, session);
	if (!drop_anchor(server, session, id) || !read_limits(id->verbs, &limits))
		return false;
	pd = ibv_alloc_pd(id->verbs);
	server_lock(server);
	session->binding.pd = pd;
	session->binding.max_bytes = limits.max_bytes;
	session->binding.max_queues = limits.max_queues;
	server_unlock(server);
	return pd;
}

/*
 * Opens the chunk to its owner's queue pairs, and to no others. A device may refuse short of its
 * stated limit, as under a cgroup's rdma.max. The owner is then offered no room for a while.
 */
bool device_register(struct server *server, struct chunk *chunk)
{
	struct session *owner = chunk->owner;

	if (!chunk->mr)
		chunk->mr = ibv_reg_mr(owner->binding.pd, chunk_memory(server, chunk),
				       WIRE_CHUNK_BYTES, CHUNK_ACCESS);
	if (chunk->mr)
		return true;
	server_lock(server);
	warn("cannot register memory for '%s'", owner->name);
	owner->binding.full_until_ms = server->now_ms + FULL_MS;
	server_unlock(server);
	return false;
}

/* False if the device may still reach the chunk. */
bool device_unregister(struct server *server, struct chunk *chunk)
{
	int error;

	if (!chunk->mr)
		return true;
	error = ibv_dereg_mr(chunk->mr);
	chunk->mr = NULL;
	server_lock(server);
	if (error)
		warnx("cannot take a chunk from '%s': %s", chunk->owner->name, strerror(error));
	else
		chunk->owner->binding.full_until_ms = 0;
	server_unlock(server);
	return !error;
}

/* The bytes that the session's device could still register. */
uint64_t device_room_locked(const struct server *server, const struct session *session)
{
	uint64_t room = session->binding.max_bytes;
	const struct session *other;

	if (!session->binding.pd)
		return UINT64_MAX;
	if (server->now_ms < session->binding.full_until_ms)
		return 0;
	TAILQ_FOREACH(other, &server->sessions, entry)
		if (is_bound_to(other, session->binding.pd->context))
			room -= lesser(room, other->bytes);
	return room;
}

/*
 * The most queues to grant the session: half of those that are left, so that later clients get
 * some too. Their rings may pin half of what RLIMIT_MEMLOCK allows beyond the pool.
 */
unsigned int device_queues_locked(const struct server *server, const struct session *session)
{
	uint64_t pinnable = (server->lock_limit - server->options.size) / 2 / RING_BYTES;
	uint64_t left = session->binding.max_queues;
	const struct session *other;

	TAILQ_FOREACH(other, &server->sessions, entry) {
		if (!other->link || !other->binding.pd)
			continue;
		pinnable -= lesser(pinnable, other->link->nr_queues);
		if (is_bound_to(other, session->binding.pd->context))
			left -= lesser(left, other->link->nr_queues);
	}
	left = lesser(left, pinnable);
	return left / 2 > WIRE_MIN_QUEUES ? left / 2 : lesser(left, WIRE_MIN_QUEUES);
}
