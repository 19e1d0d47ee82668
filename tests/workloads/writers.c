// SPDX-License-Identifier: GPL-2.0
#include "writers.h"

#include <liburing.h>
#include <linux/tls.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <unistd.h>

#include "pattern.h"

static bool read_fixed(struct io_uring *ring, int file, char *page)
{
	struct io_uring_cqe *completion;
	bool whole;

	io_uring_prep_read_fixed(io_uring_get_sqe(ring), file, page, PAGE_BYTES, 0, 0);
	if (io_uring_submit(ring) != 1 || io_uring_wait_cqe(ring, &completion))
		return false;
	whole = completion->res == PAGE_BYTES;
	io_uring_cqe_seen(ring, completion);
	return whole;
}

/* io_uring's registered buffers. */
bool write_through_pin(char *base, const uint64_t *keys, size_t pages)
{
	struct iovec buffer = { base, pages * PAGE_BYTES };
	int file = memfd_create("checkmem", 0);
	uint64_t contents[PAGE_WORDS];
	struct io_uring ring;
	bool opened = !io_uring_queue_init(1, &ring, 0);
	bool done = opened && !io_uring_register_buffers(&ring, &buffer, 1);

	for (size_t page = 0; done && page < pages; page++) {
		pattern_write(contents, keys[page]);
		done = pwrite(file, contents, PAGE_BYTES, 0) == PAGE_BYTES &&
		       read_fixed(&ring, file, base + page * PAGE_BYTES);
	}
	done = done && !io_uring_unregister_buffers(&ring);
	if (opened)
		io_uring_queue_exit(&ring);
	close(file);
	return done;
}

bool pin_for_good(char *base, size_t pages)
{
	struct iovec buffer = { base, pages * PAGE_BYTES };
	struct io_uring ring;

	return !io_uring_queue_init(1, &ring, 0) && !io_uring_register_buffers(&ring, &buffer, 1);
}

static bool start_tls(int connection, int direction)
{
	const struct tls12_crypto_info_aes_gcm_128 secrets = { .info = { TLS_1_2_VERSION,
									 TLS_CIPHER_AES_GCM_128 } };

	return !setsockopt(connection, IPPROTO_TCP, TCP_ULP, "tls", sizeof("tls")) &&
	       !setsockopt(connection, SOL_TLS, direction, &secrets, sizeof(secrets));
}

/* Returns the other end, or -1. */
static int connect_to_self(int sender)
{
	struct sockaddr_in address = { .sin_family = AF_INET,
				       .sin_addr = { htonl(INADDR_LOOPBACK) } };
	struct sockaddr *name = (struct sockaddr *)&address;
	int listener = socket(AF_INET, SOCK_STREAM, 0), receiver = -1;
	socklen_t size = sizeof(address);

	if (!bind(listener, name, size) && !listen(listener, 1) &&
	    !getsockname(listener, name, &size) && !connect(sender, name, size))
		receiver = accept(listener, NULL, NULL);
	close(listener);
	return receiver;
}

/* The kernel decrypts a record straight into the page, holding only a reference to it. */
bool write_through_tls(char *base, const uint64_t *keys, size_t pages)
{
	int sender = socket(AF_INET, SOCK_STREAM, 0), receiver = connect_to_self(sender);
	bool done = start_tls(sender, TLS_TX) && start_tls(receiver, TLS_RX);
	uint64_t contents[PAGE_WORDS];

	for (size_t page = 0; done && page < pages; page++) {
		pattern_write(contents, keys[page]);
		done = send(sender, contents, PAGE_BYTES, 0) == PAGE_BYTES &&
		       recv(receiver, base + page * PAGE_BYTES, PAGE_BYTES, MSG_WAITALL) ==
			       PAGE_BYTES;
	}
	close(sender);
	close(receiver);
	return done;
}
