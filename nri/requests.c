// SPDX-License-Identifier: GPL-2.0
/*
 * The runtime holds a pod up while it waits for an answer, and fails the pod if the answer is an
 * error. So nothing here waits, and nothing that is wrong with a pod becomes an error.
 */
#include "nri/requests.h"

#include <string.h>

#include "loader/base/report.h"
#include "nri/pods.h"

#define EVENT_BIT(name) (1 << (NRI__EVENT__##name - 1))
#define MAX_LISTING_BYTES (256 << 20)

/* Resources that set a container's memory.swap.max, and nothing else. */
struct lift {
	Nri__Resources resources;
	Nri__Pair pair, *pairs[1];
	char value[24];
};

void message_pack(const ProtobufCMessage *message, struct buffer *out)
{
	uint8_t *bytes __free = checked_malloc(protobuf_c_message_get_packed_size(message) + 1);

	buffer_append(out, bytes, protobuf_c_message_pack(message, bytes));
}

void message_release(void *pointer)
{
	protobuf_c_message_free_unpacked(*(ProtobufCMessage **)pointer, NULL);
}

void conversation_reset(struct conversation *conversation)
{
	buffer_clear(&conversation->listing);
	*conversation = (struct conversation){ 0 };
}

/* The runtime ignores the field for swap in Memory, but passes a cgroup's files on. */
static Nri__Resources *lift_to(struct lift *lift, uint64_t bytes)
{
	*lift = (struct lift){ NRI__RESOURCES__INIT, NRI__PAIR__INIT, { &lift->pair }, "max" };
	if (bytes != UINT64_MAX)
		snprintf(lift->value, sizeof(lift->value), "%llu", (unsigned long long)bytes);
	lift->pair.key = "memory.swap.max";
	lift->pair.value = lift->value;
	lift->resources.n_unified = 1;
	lift->resources.unified = lift->pairs;
	return &lift->resources;
}

static void add_update(const Nri__Container *container, uint64_t swap_max, struct buffer *reply)
{
	Nri__Update update = NRI__UPDATE__INIT, *updates[] = { &update };
	Nri__UpdateReply message = NRI__UPDATE_REPLY__INIT;
	Nri__Update__Os os = NRI__UPDATE__OS__INIT;
	struct lift lift;

	os.resources = lift_to(&lift, swap_max);
	update.container_id = container->id;
	update.os = &os;
	update.ignore_failure = true;
	message.n_updates = 1;
	message.updates = updates;
	message_pack(&message.base, reply);
}

/* 0 if there is none, or if an update leaves it as it is. */
static uint64_t limit_in(const Nri__Resources *resources)
{
	const Nri__Number *limit = resources && resources->memory ? resources->memory->limit : NULL;

	return limit ? (uint64_t)limit->value : 0;
}

static uint64_t limit_of(const Nri__Container *container)
{
	return container->os ? limit_in(container->os->resources) : 0;
}

/* Returns the container's pod if that is offloaded, or else NULL. */
static const struct pod *meet_container(struct pod *pod, const Nri__Container *container)
{
	if (!pod || !container)
		return NULL;
	pod_add_container(pod, container);
	return pod->settings ? pod : NULL;
}

static bool needs_lift(const struct pod *pod, const Nri__Container *container)
{
	return !pod_has_swap_max(pod, container, pod_swap_max(pod, limit_of(container)));
}

static int configure(struct conversation *conversation __unused,
		     const ProtobufCMessage *request __unused, struct buffer *reply)
{
	Nri__ConfigureReply message = NRI__CONFIGURE_REPLY__INIT;

	message.events = EVENT_BIT(RUN_POD_SANDBOX) | EVENT_BIT(CREATE_CONTAINER) |
			 EVENT_BIT(POST_START_CONTAINER) | EVENT_BIT(UPDATE_CONTAINER);
	message_pack(&message.base, reply);
	return 0;
}

static void meet_listed(const Nri__Synchronize *all, const Nri__Sandbox *sandbox,
			struct buffer *reply)
{
	struct pod *pod = pod_meet(sandbox);

	if (!pod)
		return;
	/* Even if its settings are the same, it may have been detached, or its backend mended. */
	pod_make_due(pod);
	for (size_t i = 0; i < all->n_containers; i++) {
		const Nri__Container *container = all->containers[i];

		if (!strcmp(container->sandbox_id, sandbox->id) &&
		    container->state != NRI__CONTAINER__STATE__STOPPED &&
		    meet_container(pod, container) && needs_lift(pod, container))
			add_update(container, pod_swap_max(pod, limit_of(container)), reply);
	}
}

/* A pod may have earlier sandboxes, which have no process. The one that runs has the last word. */
static void meet_all(const Nri__Synchronize *all, struct buffer *reply)
{
	for (int running = 0; running <= 1; running++)
		for (size_t i = 0; i < all->n_sandboxes; i++)
			if (!!all->sandboxes[i]->pid == running)
				meet_listed(all, all->sandboxes[i], reply);
	pods_sweep();
	pods_sweep_files();
	note("connected to the runtime, which has %zu pod%s", all->n_sandboxes,
	     all->n_sandboxes == 1 ? "" : "s");
}

/* A long list comes in parts, and a container may come before its pod. */
static int synchronize(struct conversation *conversation, const ProtobufCMessage *request,
		       struct buffer *reply)
{
	struct buffer *listing = &conversation->listing;
	Nri__UpdateReply go_on = NRI__UPDATE_REPLY__INIT;
	Nri__Synchronize *all __message = NULL;

	message_pack(request, listing);
	if (listing->size > MAX_LISTING_BYTES)
		return fail("the list of pods is over %d MiB", MAX_LISTING_BYTES >> 20);
	if (((const Nri__Synchronize *)request)->more) {
		go_on.more = true;
		message_pack(&go_on.base, reply);
		return 0;
	}
	all = allocated(nri__synchronize__unpack(NULL, listing->size, listing->bytes));
	buffer_clear(listing);
	meet_all(all, reply);
	conversation->synchronized = true;
	return 0;
}

static int create_container(struct conversation *conversation __unused,
			    const ProtobufCMessage *message, struct buffer *reply)
{
	const Nri__ContainerRequest *request = (const Nri__ContainerRequest *)message;
	const struct pod *pod = meet_container(pod_meet(request->sandbox), request->container);
	Nri__Adjustment adjustment = NRI__ADJUSTMENT__INIT;
	Nri__Adjustment__Os os = NRI__ADJUSTMENT__OS__INIT;
	Nri__CreateReply created = NRI__CREATE_REPLY__INIT;
	struct lift lift;

	if (!pod)
		return 0;
	os.resources = lift_to(&lift, pod_swap_max(pod, limit_of(request->container)));
	adjustment.os = &os;
	created.adjustment = &adjustment;
	message_pack(&created.base, reply);
	return 0;
}

/* The kubelet repeats its own memory.swap.max in every update. */
static int update_container(struct conversation *conversation __unused,
			    const ProtobufCMessage *message, struct buffer *reply)
{
	const Nri__ContainerRequest *request = (const Nri__ContainerRequest *)message;
	const Nri__Container *container = request->container;
	const struct pod *pod = meet_container(pod_meet(request->sandbox), container);

	if (pod)
		add_update(container,
			   pod_swap_max(pod, limit_in(request->resources) ?: limit_of(container)),
			   reply);
	return 0;
}

/* A container that was being made as we connected was neither listed nor announced. */
static int state_change(struct conversation *conversation, const ProtobufCMessage *message,
			struct buffer *reply __unused)
{
	const Nri__StateChange *change = (const Nri__StateChange *)message;
	const struct pod *pod;

	if (change->event == NRI__EVENT__RUN_POD_SANDBOX)
		pods_sweep();
	pod = meet_container(pod_meet(change->sandbox), change->container);
	if (pod && pod_has_swap_max(pod, change->container, 0) &&
	    needs_lift(pod, change->container))
		conversation->missed = true;
	return 0;
}

static const struct method {
	const char *name;
	const ProtobufCMessageDescriptor *request; /* NULL if it is not read */
	int (*answer)(struct conversation *conversation, const ProtobufCMessage *request,
		      struct buffer *reply); /* NULL for an empty reply */
} methods[] = {
	{ "Configure", NULL, configure },
	{ "Synchronize", &nri__synchronize__descriptor, synchronize },
	{ "CreateContainer", &nri__container_request__descriptor, create_container },
	{ "UpdateContainer", &nri__container_request__descriptor, update_container },
	{ "StateChange", &nri__state_change__descriptor, state_change },
	{ "Shutdown", NULL, NULL },
	{ 0 },
};

int request_answer(struct conversation *conversation, const Nri__Request *request,
		   struct buffer *reply)
{
	const struct method *method = methods;
	ProtobufCMessage *message __message = NULL;

	while (method->name && strcmp(method->name, request->method) != 0)
		method++;
	if (!method->name)
		return REQUEST_UNKNOWN;
	if (method->request) {
		message = protobuf_c_message_unpack(method->request, NULL, request->payload.len,
						    request->payload.data);
		if (!message)
			return fail("a request for %s is malformed", method->name);
	}
	return method->answer ? method->answer(conversation, message, reply) : 0;
}
