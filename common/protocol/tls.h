/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/*
 * TLS 1.3 on a connected socket, under a key that both ends already have. The socket may block or
 * not. The first calls carry out TLS's own handshake. One thread uses it at a time.
 *
 * A call that fails returns -1 and sets errno: EAGAIN to wait for the socket and make the same call
 * again, EBADMSG if the peer lacks the key or bytes were changed on the way, or else ECONNRESET.
 */
#ifndef FARMEM_TLS_H
#define FARMEM_TLS_H

#include <stdbool.h>
#include <sys/types.h>

#include "wire.h"

struct tls;

enum tls_role {
	TLS_CLIENT,
	TLS_SERVER,
};

/* Returns NULL if OpenSSL fails. The socket stays the caller's. */
struct tls *tls_open(int fd, enum tls_role role, const unsigned char secret[WIRE_PROOF_LEN]);
void tls_close(struct tls *tls);

/* Returns 0 once the handshake is done. */
int tls_shake_hands(struct tls *tls);

/* Returns 0 once the socket has taken all, which for a batch takes one system call. */
int tls_send(struct tls *tls, const void *bytes, size_t size);

/* Returns from 1 to @size. More may be ready, so wait for the socket only after EAGAIN. */
ssize_t tls_receive(struct tls *tls, void *bytes, size_t size);

#endif
