// SPDX-License-Identifier: GPL-2.0 OR MIT
#include "message.h"

#include <err.h>
#include <netinet/in.h>
#include <openssl/crypto.h>
#include <openssl/hmac.h>
#include <stdlib.h>
#include <string.h>

/* The name goes into logs and reports. */
static bool is_name(const char name[WIRE_NAME_LEN])
{
	size_t i = 0;

	while (i < WIRE_NAME_LEN - 1 && name[i] >= ' ' && name[i] <= '~')
		i++;
	while (i < WIRE_NAME_LEN && !name[i])
		i++;
	return i == WIRE_NAME_LEN;
}

static bool has_sound_fields(const union wire_message *message)
{
	switch (message_type(message)) {
	case WIRE_LOGIN:
		return le32toh(message->login.queues) >= WIRE_MIN_QUEUES &&
		       is_name(message->login.name);
	case WIRE_JOIN:
		return le32toh(message->join.queue) < WIRE_MAX_QUEUES;
	default:
		return true;
	}
}

enum wire_code message_parse(const void *bytes, size_t size, bool padded,
			     union wire_message *message)
{
	unsigned int version, type;
	size_t length;

	memset(&message->header, 0, sizeof(message->header));
	if (size < sizeof(message->header))
		return WIRE_MALFORMED;
	memcpy(&message->header, bytes, sizeof(message->header));
	version = le16toh(message->header.version);
	type = message_type(message);
	length = message_length(message);

	if (le32toh(message->header.magic) != WIRE_MAGIC)
		return WIRE_MALFORMED;
	if (type == WIRE_HELLO ? version < WIRE_VERSION : version != WIRE_VERSION)
		return WIRE_BAD_VERSION;
	if (length < sizeof(message->header) || length > WIRE_MAX_MESSAGE ||
	    (padded ? length > size : length != size) || type % 2 == 0)
		return WIRE_MALFORMED;
	if (!wire_length(type))
		return WIRE_UNSUPPORTED;
	if (length != wire_length(type))
		return WIRE_MALFORMED;
	memcpy(message, bytes, length);
	return has_sound_fields(message) ? WIRE_OK : WIRE_MALFORMED;
}

void message_begin(union wire_message *reply, enum wire_type type,
		   const struct wire_header *request)
{
	memset(reply, 0, wire_length(type));
	reply->header.magic = htole32(WIRE_MAGIC);
	reply->header.version = htole16(WIRE_VERSION);
	reply->header.type = htole16(type);
	reply->header.length = htole32(wire_length(type));
	reply->header.sequence = request->sequence;
}

void message_error(union wire_message *reply, enum wire_code code,
		   const struct wire_header *request)
{
	message_begin(reply, WIRE_ERROR, request);
	reply->error.code = htole32(code);
}

void handshake_set_address(struct wire_handshake *handshake, const struct sockaddr *server)
{
	const struct sockaddr_in6 *in6 = (const struct sockaddr_in6 *)server;
	const struct sockaddr_in *in = (const struct sockaddr_in *)server;

	if (server->sa_family == AF_INET) {
		memset(handshake->ip, 0, 10);
		memset(handshake->ip + 10, 0xff, 2);
		memcpy(handshake->ip + 12, &in->sin_addr, 4);
		handshake->port = htole16(be16toh(in->sin_port));
	} else {
		memcpy(handshake->ip, &in6->sin6_addr, 16);
		handshake->port = htole16(be16toh(in6->sin6_port));
	}
}

static size_t signed_length(const union wire_message *message)
{
	return message_length(message) - WIRE_PROOF_LEN;
}

static bool prove(const void *bytes, size_t size, const struct keyfile *key,
		  const struct wire_handshake *handshake, unsigned char *proof)
{
	unsigned char text[sizeof(*handshake) + WIRE_MAX_MESSAGE];

	memcpy(text, handshake, sizeof(*handshake));
	memcpy(text + sizeof(*handshake), bytes, size);
	return HMAC(EVP_sha256(), key->bytes, (int)key->size, text, sizeof(*handshake) + size,
		    proof, NULL);
}

void message_sign(union wire_message *message, const struct keyfile *key,
		  const struct wire_handshake *handshake)
{
	if (!prove(message, signed_length(message), key, handshake,
		   message->bytes + signed_length(message)))
		warnx("cannot compute a proof, so the peer will refuse us");
}

bool message_is_genuine(const union wire_message *message, const struct keyfile *key,
			const struct wire_handshake *handshake)
{
	unsigned char proof[WIRE_PROOF_LEN];

	return prove(message, signed_length(message), key, handshake, proof) &&
	       !CRYPTO_memcmp(proof, message->bytes + signed_length(message), sizeof(proof));
}

void message_claim(struct wire_login *login, const unsigned char token[WIRE_TOKEN_LEN],
		   const struct keyfile *key, const struct wire_handshake *handshake)
{
	if (!prove(token, WIRE_TOKEN_LEN, key, handshake, login->claim))
		warnx("cannot compute a claim, so the session will be a new one");
}

bool message_claims(const struct wire_login *login, const unsigned char token[WIRE_TOKEN_LEN],
		    const struct keyfile *key, const struct wire_handshake *handshake)
{
	unsigned char claim[WIRE_PROOF_LEN];

	return prove(token, WIRE_TOKEN_LEN, key, handshake, claim) &&
	       !CRYPTO_memcmp(claim, login->claim, sizeof(claim));
}

/* No message begins as the label does, and no token is as long, so no proof gives this away. */
bool handshake_secret(const struct wire_handshake *handshake, const struct keyfile *key,
		      unsigned char secret[WIRE_PROOF_LEN])
{
	static const char label[] = "TLS 1.3 pre-shared key";

	return prove(label, strlen(label), key, handshake, secret);
}

size_t transfer_head_bytes(const struct wire_transfer *request)
{
	unsigned int type = le16toh(request->header.type);
	size_t count = le32toh(request->count);
	size_t bytes = sizeof(*request) + count * sizeof(struct wire_run);

	if (le32toh(request->header.magic) != WIRE_MAGIC ||
	    le16toh(request->header.version) != WIRE_VERSION ||
	    (type != WIRE_READ && type != WIRE_WRITE) || !count || count > WIRE_MAX_RUNS ||
	    le32toh(request->header.length) < bytes)
		return 0;
	return bytes;
}

size_t transfer_data_bytes(const struct wire_transfer *request, const void *runs)
{
	uint64_t length = transfer_head_bytes(request), total = 0;
	struct wire_run run;

	for (size_t i = 0; i < le32toh(request->count); i++) {
		memcpy(&run, (const unsigned char *)runs + i * sizeof(run), sizeof(run));
		if (!run.bytes)
			return 0;
		total += le32toh(run.bytes);
	}
	if (le16toh(request->header.type) == WIRE_WRITE)
		length += total;
	return total <= WIRE_MAX_DATA && length == le32toh(request->header.length) ? total : 0;
}
