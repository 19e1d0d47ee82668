// SPDX-License-Identifier: GPL-2.0
/* Operations in which the kernel uses the pages itself, often behind the page table's back. */
#include <liburing.h>
#include <linux/futex.h>
#include <pthread.h>
#include <sys/syscall.h>
#include <sys/uio.h>

#include "model.h"

#define PIPE_PAGES 16

struct waiter {
	uint32_t *word;
	uint32_t value;
};

static void *wait_on_futex(void *data)
{
	struct waiter *waiter = data;

	doing = "futex";
	/* EAGAIN would mean that the kernel read another value. */
	must(!syscall(SYS_futex, waiter->word, FUTEX_WAIT, waiter->value, NULL, NULL, 0));
	return NULL;
}

/* A futex that is not marked private is looked up by way of its page. */
bool op_futex(struct worker *self, struct span span)
{
	struct span last = span_page(span, span.pages - 1);
	struct waiter waiter = { .word = (uint32_t *)span.base };
	int add_nothing = FUTEX_OP(FUTEX_OP_ADD, 0, FUTEX_OP_CMP_EQ, 0);
	pthread_t thread;
	bool far;

	span_render(span_at(span_page(span, 0), self->buffer));
	waiter.value = *(uint32_t *)self->buffer;
	must(!pthread_create(&thread, NULL, wait_on_futex, &waiter));
	press(self);
	far = press_out(self, span_page(span, 0));
	do {
		must(syscall(SYS_futex, waiter.word, FUTEX_WAKE_OP, 1, NULL, last.base,
			     add_nothing) >= 0);
		usleep(1000);
	} while (pthread_tryjoin_np(thread, NULL));
	return far;
}

static off_t disk_offset(const struct worker *self)
{
	return self->id * MAX_SPAN_PAGES * PAGE_BYTES;
}

static void to_disk(struct worker *self, struct span span)
{
	ssize_t bytes = span_bytes(span);

	must(pwrite(self->disk, span.base, bytes, disk_offset(self)) == bytes);
}

static void from_disk(struct worker *self, struct span span)
{
	ssize_t bytes = span_bytes(span);

	must(pread(self->disk, span.base, bytes, disk_offset(self)) == bytes);
}

static void check_disk(struct worker *self, struct span span)
{
	from_disk(self, span_at(span, self->buffer));
	span_check(span_at(span, self->buffer));
}

/* Gives @span new keys, whose bytes are only on the disk so far. */
static void stage_on_disk(struct worker *self, struct span span)
{
	span_write(span_at(span, self->buffer), PATTERN_MIXED, &self->random);
	to_disk(self, span_at(span, self->buffer));
}

bool op_direct_io(struct worker *self, struct span span)
{
	struct span half = span_part(span, 0, span.pages / 2);

	to_disk(self, half);
	check_disk(self, half);
	stage_on_disk(self, span);
	from_disk(self, span);
	press_out(self, span);
	return true;
}

static void transfer_fixed(struct worker *self, struct io_uring *ring, int opcode, struct span span)
{
	struct io_uring_cqe *completion;
	int error;

	io_uring_prep_rw(opcode, io_uring_get_sqe(ring), self->disk, span.base, span_bytes(span),
			 disk_offset(self));
	must(io_uring_submit(ring) == 1);
	do
		error = io_uring_wait_cqe(ring, &completion);
	while (error == -EINTR);
	must(!error && completion->res == (int)span_bytes(span));
	io_uring_cqe_seen(ring, completion);
}

/* The program and the device must go on seeing the same frames while they are pinned. */
bool op_io_uring(struct worker *self, struct span span)
{
	struct iovec buffer = { span.base, span_bytes(span) };
	struct io_uring ring;

	/* Pages that were only read keep their far copies, which the device then outdates. */
	span_check(span_part(span, span.pages / 4, span.pages / 2));
	must(!io_uring_queue_init(2, &ring, 0));
	must(!io_uring_register_buffers(&ring, &buffer, 1));
	press_out(self, span);
	op_write(self, span_part(span, 0, span.pages / 2));
	transfer_fixed(self, &ring, IORING_OP_WRITE_FIXED, span);
	check_disk(self, span);

	stage_on_disk(self, span);
	transfer_fixed(self, &ring, IORING_OP_READ_FIXED, span);
	must(!io_uring_unregister_buffers(&ring));
	io_uring_queue_exit(&ring);
	return press_out(self, span);
}

/* A frame that a pipe still refers to must not be recycled. */
bool op_vmsplice(struct worker *self, struct span span)
{
	struct iovec pages = { .iov_base = span.base };
	struct span copy;
	ssize_t bytes;
	int ends[2];

	span.pages = span.pages < PIPE_PAGES ? span.pages : PIPE_PAGES;
	copy = span_at(span, self->buffer);
	pages.iov_len = bytes = span_bytes(span);
	must(!pipe2(ends, O_CLOEXEC));
	must(vmsplice(ends[1], &pages, 1, 0) == bytes);
	press_out(self, span);
	press(self);
	must(read(ends[0], copy.base, bytes) == bytes);
	span_check(copy);

	span_write(copy, PATTERN_MIXED, &self->random);
	must(write(ends[1], copy.base, bytes) == bytes);
	must(vmsplice(ends[0], &pages, 1, 0) == bytes);
	close(ends[0]);
	close(ends[1]);
	return true;
}
