/* SPDX-License-Identifier: (GPL-2.0 WITH Linux-syscall-note) OR MIT */
/*
 * The protocol between the module and farmemd; docs/protocol.md has the rules.
 * Messages have no padding and carry their own length, so that they can be
 * sent over a byte stream as they are. Nothing here may change: it only grows.
 */
#ifndef FARMEM_WIRE_H
#define FARMEM_WIRE_H

#include <asm/byteorder.h>
#include <linux/types.h>

#define WIRE_MAGIC 0x6d726166 /* "farm" */
#define WIRE_VERSION 1 /* the oldest, and the one in every header but those of the greetings */
#define WIRE_NEWEST_VERSION 2
#define WIRE_PORT 7476

#define WIRE_MAX_MESSAGE 4096
#define WIRE_CHUNK_BYTES (4U << 20)
#define WIRE_MIN_QUEUES 3
#define WIRE_MAX_QUEUES 192
#define WIRE_MAX_LISTED 168
#define WIRE_MAX_RUNS 512 /* in one WIRE_READ or WIRE_WRITE */
#define WIRE_MAX_DATA (2U << 20) /* bytes in all of them */

#define WIRE_NONCE_LEN 32
#define WIRE_PROOF_LEN 32
#define WIRE_TOKEN_LEN 16
#define WIRE_NAME_LEN 96

/* In a login's features; bit 0 is WIRE_FEATURE_OBJECTS. */
#define WIRE_FEATURE_RESUME 2ULL /* an object session outlives its link */

/* Requests are odd and replies even. */
enum wire_type {
	WIRE_ERROR = 0, /* struct wire_error, in place of any reply */
	WIRE_HELLO = 1, /* struct wire_hello */
	WIRE_CHALLENGE = 2, /* struct wire_hello */
	WIRE_LOGIN = 3,
	WIRE_WELCOME = 4,
	WIRE_JOIN = 5, /* over RDMA, answered by accepting the connection */
	WIRE_JOINED = 6, /* only a header; over TCP */
	WIRE_PING = 7, /* only a header */
	WIRE_USAGE = 8,
	WIRE_ALLOC = 9,
	WIRE_GRANT = 10,
	WIRE_FREE = 11, /* answered by WIRE_USAGE */
	WIRE_LIST = 13,
	WIRE_CHUNKS = 14,
	WIRE_LEAVE = 15, /* only a header; answered by WIRE_USAGE */

	/* On a queue over TCP. 17 and 18 are in wire_objects.h. */
	WIRE_READ = 19, /* struct wire_transfer */
	WIRE_DATA = 20, /* a header, and the bytes of each run */
	WIRE_WRITE = 21, /* struct wire_transfer, and the bytes of each run */
	WIRE_WRITTEN = 22, /* only a header */
};

enum wire_code {
	WIRE_OK = 0,
	WIRE_MALFORMED = 1,
	WIRE_BAD_VERSION = 2,
	WIRE_DENIED = 3,
	WIRE_BUSY = 4, /* too many clients, or the server lacks resources */
	WIRE_NO_ROOM = 5,
	WIRE_NO_CHUNK = 6,
	WIRE_UNSUPPORTED = 7, /* the connection stays up */
};

struct wire_header {
	__le32 magic;
	__le16 version; /* WIRE_HELLO: the client's newest; WIRE_CHALLENGE: the one chosen */
	__le16 type;
	__le32 length; /* of the whole message */
	__le32 sequence; /* a reply repeats its request's */
};

struct wire_error {
	struct wire_header header;
	__le32 code;
	__le32 reserved;
};

struct wire_hello {
	struct wire_header header;
	__u8 nonce[WIRE_NONCE_LEN];
};

/*
 * A proof ends its message. It is the HMAC-SHA-256, under the key, of this and
 * then all of the message before the proof. The address is the one that the
 * client dialled, so a proof is of no use to a peer that passes it on.
 */
struct wire_handshake {
	__u8 client[WIRE_NONCE_LEN];
	__u8 server[WIRE_NONCE_LEN];
	__u8 ip[16]; /* IPv4 as ::ffff:a.b.c.d */
	__le16 port;
};

/*
 * The versions in the two greetings, which have no proof of their own, repeated
 * under one. A peer that knows only version 1 sends zeros, and ignores them.
 */
struct wire_versions {
	__le16 offered;
	__le16 chosen;
};

struct wire_login {
	struct wire_header header;
	__le64 features; /* unknown bits are ignored */
	__le32 queues; /* wanted */
	struct wire_versions versions; /* as the client saw them */
	__u8 claim[WIRE_PROOF_LEN]; /* a proof of the token to resume with, or of zeros */
	char name[WIRE_NAME_LEN]; /* for reports; printable ASCII, then NULs */
	__u8 proof[WIRE_PROOF_LEN];
};

struct wire_welcome {
	struct wire_header header;
	__le64 features; /* those of the client's that the server has too */
	__le32 queues; /* granted */
	__le32 link; /* for WIRE_JOIN */
	__u8 token[WIRE_TOKEN_LEN]; /* the same as before, unless the session is new */
	__le64 instance; /* random at each start of the server */
	__le32 grace_seconds;
	struct wire_versions versions; /* the login's, once the server has checked them */
	__u8 proof[WIRE_PROOF_LEN];
};

/* Opens a queue for reads and writes. Each number can be used once on a link. */
struct wire_join {
	struct wire_header header;
	__le32 link;
	__le32 queue;
	__u8 proof[WIRE_PROOF_LEN];
};

struct wire_usage {
	struct wire_header header;
	__le64 quota_bytes;
	__le64 room_bytes; /* what this client could still get */
};

struct wire_chunk {
	__le32 id;
	__le32 tag;
	__le32 rkey;
	__le32 bytes;
	__le64 address;
};

struct wire_alloc {
	struct wire_header header;
	__le32 tag; /* the client's own label */
	__le32 bytes; /* WIRE_CHUNK_BYTES */
};

struct wire_grant {
	struct wire_header header;
	struct wire_chunk chunk;
	__le64 room_bytes;
};

struct wire_free {
	struct wire_header header;
	__le32 id;
	__le32 tag;
};

struct wire_list {
	struct wire_header header;
	__le32 first_id;
	__le32 reserved;
};

/* The client's chunks from @first_id on, in order. The list ends where @count falls short. */
struct wire_chunks {
	struct wire_header header;
	__le32 count;
	__le32 reserved;
	struct wire_chunk chunks[WIRE_MAX_LISTED];
};

/* Bytes that are next to each other in one chunk, named as for RDMA. */
struct wire_run {
	__le64 address; /* the chunk's, plus an offset */
	__le32 rkey;
	__le32 bytes;
};

/* Begins a WIRE_READ or WIRE_WRITE. @count of struct wire_run follow. */
struct wire_transfer {
	struct wire_header header;
	__le32 count;
	__le32 reserved;
};

union wire_message {
	struct wire_header header;
	struct wire_error error;
	struct wire_hello hello;
	struct wire_login login;
	struct wire_welcome welcome;
	struct wire_join join;
	struct wire_usage usage;
	struct wire_alloc alloc;
	struct wire_grant grant;
	struct wire_free free;
	struct wire_list list;
	struct wire_chunks chunks;
	__u8 bytes[WIRE_MAX_MESSAGE];
};

/* The length of a message of @type, or 0 if it is unknown or has no fixed length. */
static inline __u32 wire_length(unsigned int type)
{
	switch (type) {
	case WIRE_JOINED:
	case WIRE_PING:
	case WIRE_LEAVE:
	case WIRE_WRITTEN:
		return sizeof(struct wire_header);
	case WIRE_ERROR:
		return sizeof(struct wire_error);
	case WIRE_HELLO:
	case WIRE_CHALLENGE:
		return sizeof(struct wire_hello);
	case WIRE_LOGIN:
		return sizeof(struct wire_login);
	case WIRE_WELCOME:
		return sizeof(struct wire_welcome);
	case WIRE_JOIN:
		return sizeof(struct wire_join);
	case WIRE_USAGE:
		return sizeof(struct wire_usage);
	case WIRE_ALLOC:
		return sizeof(struct wire_alloc);
	case WIRE_GRANT:
		return sizeof(struct wire_grant);
	case WIRE_FREE:
		return sizeof(struct wire_free);
	case WIRE_LIST:
		return sizeof(struct wire_list);
	case WIRE_CHUNKS:
		return sizeof(struct wire_chunks);
	default:
		return 0;
	}
}

/* Whether a peer that proved @theirs saw the same greetings as we did, who saw @ours. */
static inline int wire_versions_agree(struct wire_versions ours, struct wire_versions theirs)
{
	if (!theirs.offered && !theirs.chosen)
		return ours.chosen == __cpu_to_le16(WIRE_VERSION);
	return theirs.offered == ours.offered && theirs.chosen == ours.chosen;
}

_Static_assert(sizeof(union wire_message) == WIRE_MAX_MESSAGE, "a message is too long");
_Static_assert(sizeof(struct wire_join) <= 56, "a connection request has room for 56 bytes");

#endif
