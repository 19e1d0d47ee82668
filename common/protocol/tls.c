// SPDX-License-Identifier: GPL-2.0 OR MIT
#include "tls.h"

#include <errno.h>
#include <openssl/err.h>
#include <openssl/ssl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>

#include "wire_objects.h"

#define IDENTITY "farmem"
#define CIPHER_SUITE "TLS_AES_128_GCM_SHA256"
#define BUFFER_BYTES (WIRE_MAX_BATCH + 1024) /* with the headers and tags of its records */
/* AES-GCM is safe for about 2^24 records under one key, and OpenSSL does not change it unasked. */
#define MESSAGES_PER_KEY 65536

struct tls {
	SSL *ssl;
	BIO_METHOD *method;
	int fd;
	bool ended; /* the socket has no more to read */
	bool sealed; /* the message that is being sent is all in the buffer */
	unsigned int messages; /* sent under the present key */
	unsigned char secret[WIRE_PROOF_LEN];
};

/* OpenSSL's own socket would raise SIGPIPE in the program that uses libfarmem. */
static int socket_write(BIO *bio, const char *bytes, int size)
{
	const struct tls *tls = BIO_get_data(bio);
	ssize_t count = send(tls->fd, bytes, size, MSG_NOSIGNAL);

	BIO_clear_retry_flags(bio);
	if (count < 0 && (errno == EAGAIN || errno == EINTR))
		BIO_set_retry_write(bio);
	return (int)count;
}

/* OpenSSL 3.5 reports the end of a connection as it does a bad record, so it is noted here. */
static int socket_read(BIO *bio, char *bytes, int size)
{
	struct tls *tls = BIO_get_data(bio);
	ssize_t count = recv(tls->fd, bytes, size, 0);

	BIO_clear_retry_flags(bio);
	if (count < 0 && (errno == EAGAIN || errno == EINTR))
		BIO_set_retry_read(bio);
	else if (count <= 0)
		tls->ended = true;
	return (int)count;
}

static long socket_control(BIO *bio, int command, long number, void *pointer)
{
	(void)bio;
	(void)number;
	(void)pointer;
	return command == BIO_CTRL_FLUSH;
}

static BIO *new_socket(struct tls *tls)
{
	BIO *bio = BIO_new(tls->method);

	if (bio) {
		BIO_set_data(bio, tls);
		BIO_set_init(bio, 1);
	}
	return bio;
}

/* Records gather in a buffer, so that they go out together. */
static bool attach_socket(struct tls *tls)
{
	BIO *buffer = BIO_new(BIO_f_buffer()), *sender;

	SSL_set0_wbio(tls->ssl, buffer);
	tls->method = BIO_meth_new(BIO_TYPE_SOURCE_SINK, "farmem socket");
	if (!buffer || !tls->method || !BIO_meth_set_write(tls->method, socket_write) ||
	    !BIO_meth_set_read(tls->method, socket_read) ||
	    !BIO_meth_set_ctrl(tls->method, socket_control) ||
	    BIO_set_write_buffer_size(buffer, BUFFER_BYTES) <= 0)
		return false;
	SSL_set0_rbio(tls->ssl, new_socket(tls));
	sender = new_socket(tls);
	if (sender)
		BIO_push(buffer, sender);
	return sender && SSL_get_rbio(tls->ssl);
}

static unsigned int give_secret(SSL *ssl, const char *identity, unsigned char *secret,
				unsigned int room)
{
	const struct tls *tls = SSL_get_app_data(ssl);

	if (strcmp(identity, IDENTITY) || room < sizeof(tls->secret))
		return 0;
	memcpy(secret, tls->secret, sizeof(tls->secret));
	return sizeof(tls->secret);
}

static unsigned int offer_secret(SSL *ssl, const char *hint, char *identity,
				 unsigned int identity_room, unsigned char *secret,
				 unsigned int room)
{
	(void)hint;
	snprintf(identity, identity_room, "%s", IDENTITY);
	return give_secret(ssl, identity, secret, room);
}

/* The server has no certificate and the client trusts none, so only the secret can succeed. */
static bool configure(struct tls *tls, enum tls_role role)
{
	SSL *ssl = tls->ssl;

	if (role == TLS_SERVER) {
		SSL_set_psk_server_callback(ssl, give_secret);
		SSL_set_accept_state(ssl);
	} else {
		SSL_set_psk_client_callback(ssl, offer_secret);
		SSL_set_verify(ssl, SSL_VERIFY_PEER, NULL);
		SSL_set_connect_state(ssl);
	}
	SSL_set_read_ahead(ssl, 1);
	SSL_set_default_read_buffer_len(ssl, BUFFER_BYTES);
	return SSL_set_app_data(ssl, tls) && SSL_set_min_proto_version(ssl, TLS1_3_VERSION) &&
	       SSL_set_max_proto_version(ssl, TLS1_3_VERSION) &&
	       SSL_set_ciphersuites(ssl, CIPHER_SUITE) && SSL_set_num_tickets(ssl, 0) &&
	       attach_socket(tls);
}

struct tls *tls_open(int fd, enum tls_role role, const unsigned char secret[WIRE_PROOF_LEN])
{
	struct tls *tls = calloc(1, sizeof(*tls));
	SSL_CTX *context;

	if (!tls)
		return NULL;
	tls->fd = fd;
	memcpy(tls->secret, secret, sizeof(tls->secret));
	context = SSL_CTX_new(TLS_method());
	if (context)
		tls->ssl = SSL_new(context);
	SSL_CTX_free(context);
	if (tls->ssl && configure(tls, role))
		return tls;
	ERR_clear_error();
	tls_close(tls);
	return NULL;
}

void tls_close(struct tls *tls)
{
	if (!tls)
		return;
	SSL_free(tls->ssl);
	BIO_meth_free(tls->method);
	explicit_bzero(tls->secret, sizeof(tls->secret));
	free(tls);
}

/* Not by SSL_get_error(), which errors that the program has left on OpenSSL's queue would fool. */
static int fail_on(BIO *bio)
{
	int error = !bio ? EBADMSG : BIO_should_retry(bio) ? EAGAIN : ECONNRESET;

	if (error != EAGAIN)
		ERR_clear_error();
	errno = error;
	return -1;
}

static int explain_failure(const struct tls *tls)
{
	if (tls->ended || SSL_want_read(tls->ssl))
		return fail_on(SSL_get_rbio(tls->ssl));
	return fail_on(SSL_want_write(tls->ssl) ? SSL_get_wbio(tls->ssl) : NULL);
}

int tls_shake_hands(struct tls *tls)
{
	return SSL_do_handshake(tls->ssl) > 0 ? 0 : explain_failure(tls);
}

int tls_send(struct tls *tls, const void *bytes, size_t size)
{
	if (!tls->sealed && tls->messages == MESSAGES_PER_KEY &&
	    SSL_key_update(tls->ssl, SSL_KEY_UPDATE_NOT_REQUESTED))
		tls->messages = 0;
	if (!tls->sealed && SSL_write(tls->ssl, bytes, (int)size) <= 0)
		return explain_failure(tls);
	tls->sealed = BIO_flush(SSL_get_wbio(tls->ssl)) <= 0;
	if (tls->sealed)
		return fail_on(SSL_get_wbio(tls->ssl));
	tls->messages += tls->messages < MESSAGES_PER_KEY;
	return 0;
}

ssize_t tls_receive(struct tls *tls, void *bytes, size_t size)
{
	int count = SSL_read(tls->ssl, bytes, (int)size);

	return count > 0 ? count : explain_failure(tls);
}
