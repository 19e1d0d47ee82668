// SPDX-License-Identifier: GPL-2.0
/*
 * Registering is the only request that we make. NRI lets a plug-in ask for updates at any time,
 * but containerd then takes its two locks in the opposite order to that of its own requests, and
 * can deadlock. So every change rides on a reply, and to get a say we connect afresh.
 */
#include "nri/runtime.h"

#include <errno.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/un.h>

#include "loader/base/report.h"

#define PLUGIN_NAME "farmem"
#define PLUGIN_INDEX "90" /* late, to see the memory limits that other plug-ins set */
#define FIRST_STREAM 1
#define STATUS_UNIMPLEMENTED 12
#define SEND_SECONDS 5
#define HANDSHAKE_SECONDS 120
#define READ_BYTES 65536

static int send_message(struct runtime *runtime, struct message message,
			const ProtobufCMessage *body)
{
	struct buffer packed = { 0 }, frames = { 0 };
	int err;

	message_pack(body, &packed);
	message.bytes = packed.bytes;
	message.size = packed.size;
	frames_encode(&message, &frames);
	err = write_all(runtime->fd, frames.bytes, frames.size) ? fail("cannot send: %m") : 0;
	buffer_clear(&frames);
	buffer_clear(&packed);
	return err;
}

static int send_registration(struct runtime *runtime)
{
	const struct message message = { CHANNEL_RUNTIME, FIRST_STREAM, .type = MESSAGE_REQUEST };
	Nri__Registration registration = NRI__REGISTRATION__INIT;
	Nri__Request request = NRI__REQUEST__INIT;
	struct buffer payload = { 0 };
	int err;

	registration.name = PLUGIN_NAME;
	registration.index = PLUGIN_INDEX;
	message_pack(&registration.base, &payload);
	request.service = "nri.pkg.api.v1alpha1.Runtime";
	request.method = "RegisterPlugin";
	request.payload = (ProtobufCBinaryData){ payload.size, payload.bytes };
	err = send_message(runtime, message, &request.base);
	buffer_clear(&payload);
	return err;
}

int runtime_connect(struct runtime *runtime, const char *path)
{
	const struct timeval patience = { .tv_sec = SEND_SECONDS };
	struct sockaddr_un address = { .sun_family = AF_UNIX };

	snprintf(address.sun_path, sizeof(address.sun_path), "%s", path);
	runtime->connected_ms = runtime->quiet_ms = now_ms();
	runtime->fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
	if (runtime->fd < 0 ||
	    setsockopt(runtime->fd, SOL_SOCKET, SO_SNDTIMEO, &patience, sizeof(patience)) ||
	    connect(runtime->fd, (const struct sockaddr *)&address, sizeof(address)))
		return fail("cannot connect: %m; start the container runtime, with NRI enabled");
	return send_registration(runtime);
}

void runtime_close(struct runtime *runtime)
{
	close_descriptor(&runtime->fd);
	frames_reset(&runtime->parser);
	conversation_reset(&runtime->conversation);
	runtime->fd = -1;
}

static int check_registered(const struct message *message)
{
	Nri__Response *response __message =
		nri__response__unpack(NULL, message->size, message->bytes);

	if (!response)
		return fail("a response is malformed");
	if (response->status && response->status->code)
		return fail("the runtime refuses the plug-in: %s", response->status->message);
	return 0;
}

/*
 * If the answer to Synchronize is late, containerd 1.7 keeps the connection open and never uses it
 * again. The request cannot have come before @quiet_ms.
 */
static int check_in_time(const struct runtime *runtime, const Nri__Request *request)
{
	int64_t taken_ms = (int64_t)(now_ms() - runtime->quiet_ms);
	int64_t allowed_ms = request->timeout_ns / 1000000;

	if (allowed_ms && taken_ms >= allowed_ms - allowed_ms / 10)
		return fail("%s was answered too late; if this recurs, raise the runtime's timeout "
			    "for NRI requests",
			    request->method);
	return 0;
}

static int answer(struct runtime *runtime, const struct message *message)
{
	const struct message reply = { CHANNEL_PLUGIN, message->stream, .type = MESSAGE_RESPONSE };
	Nri__Request *request __message = nri__request__unpack(NULL, message->size, message->bytes);
	bool in_handshake = !runtime->conversation.synchronized;
	Nri__Response response = NRI__RESPONSE__INIT;
	Nri__Status status = NRI__STATUS__INIT;
	struct buffer payload = { 0 };
	int err;

	if (!request)
		return fail("a request is malformed");
	err = request_answer(&runtime->conversation, request, &payload);
	/* As from any plug-in that is older than the method; the runtime falls back on another. */
	if (err == REQUEST_UNKNOWN)
		status.code = STATUS_UNIMPLEMENTED;
	response.status = &status;
	response.payload = (ProtobufCBinaryData){ payload.size, payload.bytes };
	if (err >= 0)
		err = send_message(runtime, reply, &response.base);
	buffer_clear(&payload);
	return err ?: in_handshake ? check_in_time(runtime, request) : 0;
}

static int handle_message(const struct message *message, void *runtime)
{
	if (message->channel == CHANNEL_RUNTIME && message->type == MESSAGE_RESPONSE)
		return check_registered(message);
	if (message->channel == CHANNEL_PLUGIN && message->type == MESSAGE_REQUEST)
		return answer(runtime, message);
	return fail("a message has the unexpected type %u", message->type);
}

int runtime_serve(struct runtime *runtime)
{
	static uint8_t bytes[READ_BYTES];
	uint64_t now = now_ms();
	ssize_t size;

	while ((size = recv(runtime->fd, bytes, sizeof(bytes), MSG_DONTWAIT)) > 0) {
		if (frames_parse(&runtime->parser, bytes, size, handle_message, runtime))
			return -1;
		now = now_ms();
	}
	if (!size || errno != EAGAIN)
		return size ? fail("cannot receive: %m") :
			      fail("the runtime closed the connection");
	if (!frames_are_incomplete(&runtime->parser))
		runtime->quiet_ms = now;
	if (!runtime->conversation.synchronized &&
	    now - runtime->connected_ms > HANDSHAKE_SECONDS * 1000ULL)
		return fail("the runtime has not listed its pods in %d s; see its log",
			    HANDSHAKE_SECONDS);
	return 0;
}
