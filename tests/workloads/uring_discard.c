// SPDX-License-Identifier: GPL-2.0
/* uring-discard DEVICE BYTES: discards the start of a block device by io_uring. Exits with errno. */
#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <liburing.h>
#include <stdlib.h>
#include <sys/ioctl.h>

/* BLOCK_URING_CMD_DISCARD, which is newer than Debian 12's headers. */
#define DISCARD _IO(0x12, 0)

int main(int argc, char **argv)
{
	struct io_uring_sqe *request;
	struct io_uring_cqe *result;
	struct io_uring ring;
	int device;

	if (argc != 3)
		errx(EINVAL, "usage: uring-discard DEVICE BYTES");
	device = open(argv[1], O_RDWR | O_CLOEXEC);
	if (device < 0)
		err(EBADF, "cannot open %s", argv[1]);
	if (io_uring_queue_init(1, &ring, 0))
		errx(ENOSYS, "cannot make a ring");
	request = io_uring_get_sqe(&ring);
	*request = (struct io_uring_sqe){ .opcode = IORING_OP_URING_CMD,
					  .fd = device,
					  .cmd_op = DISCARD,
					  .addr3 = strtoull(argv[2], NULL, 10) };
	if (io_uring_submit(&ring) != 1 || io_uring_wait_cqe(&ring, &result))
		errx(ENOSYS, "cannot use the ring");
	return -result->res;
}
