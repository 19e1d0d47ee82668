/* SPDX-License-Identifier: GPL-2.0 */
/* The answers to the runtime's requests. */
#ifndef FARMEM_NRI_REQUESTS_H
#define FARMEM_NRI_REQUESTS_H

#include "api.pb-c.h"
#include "nri/frames.h"

#define REQUEST_UNKNOWN 1

/* For an unpacked message, or NULL, that is released when it goes out of scope. */
#define __message __attribute__((cleanup(message_release)))

/* What one connection has come to. All zeros to begin with. */
struct conversation {
	struct buffer listing; /* the parts of Synchronize so far */
	bool synchronized;
	bool missed; /* a container got past us, and only another Synchronize can mend that */
};

void conversation_reset(struct conversation *conversation);

/* Fills @reply and returns 0; or returns REQUEST_UNKNOWN, or -1 if @request is malformed. */
int request_answer(struct conversation *conversation, const Nri__Request *request,
		   struct buffer *reply);

/* Appends. Two packed messages, end to end, read as one that has the fields of both. */
void message_pack(const ProtobufCMessage *message, struct buffer *out);
void message_release(void *pointer);

#endif
