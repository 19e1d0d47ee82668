// SPDX-License-Identifier: GPL-2.0
/* A client's connections over RDMA, and the handshake that admits them. */
#include <err.h>
#include <netdb.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>

#include "common/size.h"
#include "server.h"

#define SEND_DEPTH 4
#define MAX_RETRIES 7

static void name_peer(struct rdma_cm_id *id, char peer[PEER_LEN])
{
	if (getnameinfo(rdma_get_peer_addr(id), sizeof(struct sockaddr_storage), peer, PEER_LEN,
			NULL, 0, NI_NUMERICHOST))
		memcpy(peer, "?", sizeof("?"));
}

static void note_local_address(struct rdma_cm_id *id, struct wire_handshake *handshake)
{
	const struct sockaddr *local = rdma_get_local_addr(id);

	if (local->sa_family == AF_INET) {
		memset(handshake->ip + 10, 0xff, 2);
		memcpy(handshake->ip + 12, &((const struct sockaddr_in *)local)->sin_addr, 4);
	} else {
		memcpy(handshake->ip, &((const struct sockaddr_in6 *)local)->sin6_addr, 16);
	}
	handshake->port = htole16(be16toh(rdma_get_src_port(id)));
}

static void destroy_id(struct rdma_cm_id *id)
{
	if (id->qp) {
		rdma_disconnect(id);
		rdma_destroy_qp(id);
	}
	rdma_destroy_id(id);
}

/* After this, nothing that the client has sent can still land in its memory. */
static void close_queues(struct server *server, struct link *link)
{
	for (unsigned int i = 0; i < link->nr_queues; i++)
		if (link->queues[i])
			destroy_id(link->queues[i]);
	link->nr_queues = 0;
	if (link->session)
		session_detach(server, link->session);
	link->session = NULL;
}

static void free_link(struct server *server, struct link *link)
{
	if (link->mr)
		ibv_dereg_mr(link->mr);
	if (link->id->qp) {
		rdma_disconnect(link->id);
		rdma_destroy_qp(link->id);
	}
	if (link->cq)
		ibv_destroy_cq(link->cq);
	if (link->channel) {
		epoll_ctl(server->epoll, EPOLL_CTL_DEL, link->channel->fd, NULL);
		ibv_destroy_comp_channel(link->channel);
	}
	free(link);
}

void link_close(struct server *server, struct link *link, const char *why)
{
	struct session *session = link->session;
	struct rdma_cm_id *id = link->id;

	if (session)
		warnx("'%s' at %s %s; keeping %s for %u s", session->name, link->peer, why,
		      size_text(session->bytes), server->options.grace_seconds);
	else if (!link->parting)
		status_refused(server, link->peer, why);
	close_queues(server, link);
	TAILQ_REMOVE(&server->links, link, entry);
	free_link(server, link);
	rdma_destroy_id(id);
}

void links_expire(struct server *server)
{
	for (struct link *link = TAILQ_FIRST(&server->links), *next; link; link = next) {
		next = TAILQ_NEXT(link, entry);
		if (server->now_ms >= link->expires_ms)
			link_close(server, link, link->session ? "fell silent" : "did not log in");
	}
}

/* The link stays just long enough for its last reply to arrive. */
static void part(struct server *server, struct link *link)
{
	close_queues(server, link);
	link->parting = true;
	link->expires_ms = server->now_ms + PARTING_MS;
}

static void refuse(struct server *server, struct link *link, const union wire_message *request,
		   enum wire_code code, const char *why)
{
	status_refused(server, link->peer, why);
	message_error(&link->out, code, &request->header);
	part(server, link);
}

static struct session *claim_session(struct server *server, struct link *link,
				     const struct wire_login *login)
{
	struct session *session = session_find(server, login, &link->handshake);

	if (session && session->link)
		link_close(server, session->link, "is reconnecting");
	if (!session || session->ended)
		session = session_create(server);
	if (!session)
		return NULL;
	if (!session_bind(session, link->id)) {
		session_detach(server, session);
		return NULL;
	}
	session->link = link;
	memcpy(session->name, login->name, sizeof(session->name));
	memcpy(session->peer, link->peer, sizeof(session->peer));
	server->changed = true;
	return session;
}

static void log_in(struct server *server, struct link *link, const union wire_message *request)
{
	struct wire_welcome *welcome = &link->out.welcome;
	uint32_t wanted;

	if (!message_is_genuine(request, &server->key, &link->handshake)) {
		refuse(server, link, request, WIRE_DENIED,
		       "has another key, or dialled another address");
		return;
	}
	link->session = claim_session(server, link, &request->login);
	if (!link->session) {
		refuse(server, link, request, WIRE_BUSY, "is one client too many");
		return;
	}
	wanted = le32toh(request->login.queues);
	link->nr_queues = wanted < server->options.queues ? wanted : server->options.queues;
	warnx("'%s' at %s connected, holding %s", link->session->name, link->peer,
	      size_text(link->session->bytes));

	message_begin(&link->out, WIRE_WELCOME, &request->header);
	welcome->queues = htole32(link->nr_queues);
	welcome->link = htole32(link->number);
	memcpy(welcome->token, link->session->token, WIRE_TOKEN_LEN);
	welcome->instance = htole64(server->instance);
	welcome->grace_seconds = htole32(server->options.grace_seconds);
	message_sign(&link->out, &server->key, &link->handshake);
}

static bool post_receive(struct link *link)
{
	struct ibv_sge buffer = { (uintptr_t)&link->in, sizeof(link->in), link->mr->lkey };
	struct ibv_recv_wr request = { .sg_list = &buffer, .num_sge = 1 }, *bad;

	return !ibv_post_recv(link->id->qp, &request, &bad);
}

static bool post_reply(struct link *link)
{
	struct ibv_sge buffer = { (uintptr_t)&link->out, message_length(&link->out),
				  link->mr->lkey };
	struct ibv_send_wr *bad, request = {
		.sg_list = &buffer,
		.num_sge = 1,
		.opcode = IBV_WR_SEND,
		.send_flags = IBV_SEND_SIGNALED,
	};

	return !ibv_post_send(link->id->qp, &request, &bad);
}

/* Returns NULL, or why the link must go. */
static const char *handle_message(struct server *server, struct link *link, size_t size)
{
	union wire_message request;
	enum wire_code code = message_parse(&link->in, size, false, &request);
	struct session *session = link->session;

	if (code != WIRE_OK && code != WIRE_UNSUPPORTED)
		return "sent a malformed message";
	if (session)
		session_answer(server, session, &request, &link->out);
	else if (message_type(&request) == WIRE_LOGIN)
		log_in(server, link, &request);
	else
		return "sent a request before logging in";

	if (session && message_type(&request) == WIRE_LEAVE) {
		part(server, link);
		session_end(server, session, "left");
	}
	if (!link->parting)
		link->expires_ms = server->now_ms + SILENCE_MS;
	if ((!link->parting && !post_receive(link)) || !post_reply(link))
		return "does not take its replies";
	return NULL;
}

/* Takes only what has come in so far, so that no client can keep the server to itself. */
static const char *handle_completions(struct server *server, struct link *link)
{
	struct ibv_wc completions[SEND_DEPTH + 1];
	const char *trouble = NULL;
	struct ibv_cq *cq;
	void *unused;
	int count;

	if (!ibv_get_cq_event(link->channel, &cq, &unused))
		ibv_ack_cq_events(cq, 1);
	if (ibv_req_notify_cq(link->cq, 0))
		return "was cut off by the device";
	count = ibv_poll_cq(link->cq, SEND_DEPTH + 1, completions);
	for (int i = 0; i < count && !trouble; i++) {
		if (completions[i].status == IBV_WC_LOC_LEN_ERR)
			trouble = "sent an oversized message";
		else if (completions[i].status != IBV_WC_SUCCESS)
			trouble = "disconnected";
		else if (completions[i].opcode & IBV_WC_RECV)
			trouble = handle_message(server, link, completions[i].byte_len);
	}
	return count < 0 ? "was cut off by the device" : trouble;
}

void link_poll(struct server *server, struct link *link)
{
	const char *trouble = handle_completions(server, link);

	if (trouble)
		link_close(server, link, trouble);
}

/* With no @pd the queue pair is in the device's default one, which holds no client's memory. */
static bool create_qp(struct rdma_cm_id *id, struct link *link, struct ibv_pd *pd)
{
	struct ibv_qp_init_attr attributes = {
		.send_cq = link->cq,
		.recv_cq = link->cq,
		.cap = { .max_send_wr = SEND_DEPTH,
			 .max_recv_wr = 1,
			 .max_send_sge = 1,
			 .max_recv_sge = 1 },
		.qp_type = IBV_QPT_RC,
	};

	id->context = link;
	return !rdma_create_qp(id, pd, &attributes);
}

static bool accept_id(struct rdma_cm_id *id, const struct rdma_conn_param *request,
		      const union wire_message *greeting)
{
	struct rdma_conn_param parameters = {
		.private_data = greeting,
		.private_data_len = greeting ? message_length(greeting) : 0,
		.responder_resources = request->responder_resources,
		.rnr_retry_count = MAX_RETRIES,
	};
	struct ibv_device_attr device;

	if (ibv_query_device(id->verbs, &device))
		return false;
	if (parameters.responder_resources > device.max_qp_rd_atom)
		parameters.responder_resources = device.max_qp_rd_atom;
	return !rdma_accept(id, &parameters);
}

static bool open_link(struct server *server, struct link *link)
{
	struct ibv_context *device = link->id->verbs;

	link->channel = ibv_create_comp_channel(device);
	if (!link->channel || !watch(server, link->channel->fd, link))
		return false;
	link->cq = ibv_create_cq(device, 2 * SEND_DEPTH, NULL, link->channel, 0);
	if (!link->cq || ibv_req_notify_cq(link->cq, 0) || !create_qp(link->id, link, NULL))
		return false;
	link->mr = ibv_reg_mr(link->id->qp->pd, link, offsetof(struct link, entry),
			      IBV_ACCESS_LOCAL_WRITE);
	return link->mr && post_receive(link);
}

/* A crowd from one address pushes out its own oldest, and not another's handshake. */
static void limit_strangers(struct server *server, const char *peer)
{
	struct link *link, *oldest = NULL, *own = NULL;
	unsigned int count = 0;

	TAILQ_FOREACH(link, &server->links, entry) {
		if (link->session)
			continue;
		count++;
		oldest = oldest ?: link;
		if (!own && !strcmp(link->peer, peer))
			own = link;
	}
	if (count >= MAX_STRANGERS)
		link_close(server, own ?: oldest, "did not log in");
}

static enum wire_code greet(struct server *server, struct rdma_cm_id *id,
			    const struct rdma_conn_param *request, const struct wire_hello *hello)
{
	struct link *link = calloc(1, sizeof(*link));

	if (!link)
		return WIRE_BUSY;
	link->id = id;
	name_peer(id, link->peer);
	limit_strangers(server, link->peer);
	link->number = ++server->last_link ?: ++server->last_link;
	link->expires_ms = server->now_ms + LOGIN_MS;
	memcpy(link->handshake.client, hello->nonce, WIRE_NONCE_LEN);
	fill_randomly(link->handshake.server, WIRE_NONCE_LEN);
	note_local_address(id, &link->handshake);
	message_begin(&link->out, WIRE_CHALLENGE, &hello->header);
	memcpy(link->out.hello.nonce, link->handshake.server, WIRE_NONCE_LEN);

	if (!open_link(server, link) || !accept_id(id, request, &link->out)) {
		free_link(server, link);
		return WIRE_BUSY;
	}
	TAILQ_INSERT_TAIL(&server->links, link, entry);
	return WIRE_OK;
}

static enum wire_code join(struct server *server, struct rdma_cm_id *id,
			   const struct rdma_conn_param *request, const union wire_message *message)
{
	uint32_t queue = le32toh(message->join.queue);
	struct link *link;

	TAILQ_FOREACH(link, &server->links, entry)
		if (link->number == le32toh(message->join.link))
			break;
	if (!link || queue >= link->nr_queues)
		return WIRE_BUSY;
	if (!message_is_genuine(message, &server->key, &link->handshake) || link->queues[queue])
		return WIRE_DENIED;
	if (id->verbs != link->id->verbs || !create_qp(id, link, link->session->pd) ||
	    !accept_id(id, request, NULL))
		return WIRE_BUSY;
	link->queues[queue] = id;
	link->expires_ms = server->now_ms + SILENCE_MS;
	return WIRE_OK;
}

void link_request(struct server *server, struct rdma_cm_id *id,
		  const struct rdma_conn_param *request)
{
	union wire_message message, reply;
	char peer[PEER_LEN];
	enum wire_code code;

	code = message_parse(request->private_data, request->private_data_len, true, &message);
	if (code == WIRE_OK && message_type(&message) == WIRE_HELLO)
		code = greet(server, id, request, &message.hello);
	else if (code == WIRE_OK && message_type(&message) == WIRE_JOIN)
		code = join(server, id, request, &message);
	else if (code != WIRE_BAD_VERSION)
		code = WIRE_MALFORMED;
	if (code == WIRE_OK)
		return;

	name_peer(id, peer);
	status_refused(server, peer,
		       code == WIRE_BAD_VERSION ? "speaks another version of the protocol" :
						  "made a request that cannot be granted");
	message_error(&reply, code, &message.header);
	rdma_reject(id, &reply, message_length(&reply));
	destroy_id(id);
}
