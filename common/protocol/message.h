/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/* Checking, building and signing messages, whatever carries them. */
#ifndef FARMEMD_MESSAGE_H
#define FARMEMD_MESSAGE_H

#include <endian.h>
#include <stdbool.h>
#include <stddef.h>
#include <sys/socket.h>

#include "common/keyfile.h"
#include "wire.h"

/*
 * Copies the message in @bytes to @message, if it is a request that this version
 * knows and is well formed. With @padded, more bytes may follow it. After
 * WIRE_UNSUPPORTED, the header alone is there.
 */
enum wire_code message_parse(const void *bytes, size_t size, bool padded,
			     union wire_message *message);

void message_begin(union wire_message *reply, enum wire_type type,
		   const struct wire_header *request);
void message_error(union wire_message *reply, enum wire_code code,
		   const struct wire_header *request);

/* @server is the address that the client dialled. */
void handshake_set_address(struct wire_handshake *handshake, const struct sockaddr *server);

/* For messages that end in a proof. */
void message_sign(union wire_message *message, const struct keyfile *key,
		  const struct wire_handshake *handshake);
bool message_is_genuine(const union wire_message *message, const struct keyfile *key,
			const struct wire_handshake *handshake);

/* Makes @login ask for the session that has @token, or with zeros for a new one. */
void message_claim(struct wire_login *login, const unsigned char token[WIRE_TOKEN_LEN],
		   const struct keyfile *key, const struct wire_handshake *handshake);
/* Whether @login asks for the session that has @token. */
bool message_claims(const struct wire_login *login, const unsigned char token[WIRE_TOKEN_LEN],
		    const struct keyfile *key, const struct wire_handshake *handshake);

/* The pre-shared key for TLS, which never crosses the wire. */
bool handshake_secret(const struct wire_handshake *handshake, const struct keyfile *key,
		      unsigned char secret[WIRE_PROOF_LEN]);

/* The length of a WIRE_READ or WIRE_WRITE up to the end of its runs, or 0 if it is neither. */
size_t transfer_head_bytes(const struct wire_transfer *request);

/* The bytes in all its @runs, which need not be aligned, or 0 if the request is malformed. */
size_t transfer_data_bytes(const struct wire_transfer *request, const void *runs);

static inline enum wire_type message_type(const union wire_message *message)
{
	return le16toh(message->header.type);
}

static inline size_t message_length(const union wire_message *message)
{
	return le32toh(message->header.length);
}

#endif
