// SPDX-License-Identifier: GPL-2.0
/* Operations that involve a second process. */
#include <elf.h>
#include <limits.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/uio.h>
#include <sys/wait.h>

#include "model.h"

static pid_t must_fork(void)
{
	pid_t child = fork();

	must(child >= 0);
	return child;
}

/* Both sides write the same far pages at once, and each must see only its own. */
bool op_fork(struct worker *self, struct span span)
{
	pid_t child = must_fork();

	if (!child)
		self->random = ~self->random;
	op_write(self, span_part(span, 0, span.pages / 2));
	press(self);
	span_check(span);
	if (!child)
		_exit(0);
	reap(child, 0);
	return true;
}

struct errand {
	struct worker *worker;
	struct span span;
};

static int write_for_parent(void *data)
{
	struct errand *errand = data;

	op_write(errand->worker, errand->span);
	return 0;
}

/* What vfork() does, but with a stack of its own on which the child may call functions. */
bool op_vfork(struct worker *self, struct span span)
{
	struct errand errand = { self, span };
	pid_t child = clone(write_for_parent, self->buffer + MAX_SPAN_PAGES * PAGE_BYTES,
			    CLONE_VM | CLONE_VFORK | SIGCHLD, &errand);

	must(child > 0);
	reap(child, 0);
	return true;
}

int check_after_exec(const char *key, const char *page)
{
	char expected[PAGE_BYTES] __attribute__((aligned(8)));

	pattern_write(expected, strtoull(key, NULL, 0));
	expected[PAGE_BYTES - 1] = '\0';
	if (strcmp(expected, page))
		fail("an argument changed on its way through exec");
	return 0;
}

/* The kernel copies the argument out of a far page, and then drops the address space. */
bool op_exec(struct worker *self, struct span span)
{
	struct span page = span_page(span, 0);
	char key[32];
	pid_t child;
	bool far;

	span_write(page, PATTERN_RANDOM, &self->random);
	page.base[PAGE_BYTES - 1] = '\0';
	far = press_out(self, page);
	snprintf(key, sizeof(key), "%#lx", *page.keys);
	child = must_fork();
	if (!child) {
		execl("/proc/self/exe", "model", "--after-exec", key, page.base, NULL);
		fail("exec: %m");
	}
	reap(child, 0);
	span_render(page);
	return far;
}

static void *check_for_ever(void *data)
{
	struct worker *self = data;

	for (;;) {
		span_check(self->arena);
		span_check(self->common);
	}
	return NULL;
}

/* The process ends under a thread that is faulting, and under its prefetches. */
bool op_exit(struct worker *self, struct span span)
{
	pid_t child = must_fork();
	pthread_t thread;

	if (!child) {
		must(!pthread_create(&thread, NULL, check_for_ever, self));
		span_check(span);
		press(self);
		_exit(0);
	}
	reap(child, 0);
	return true;
}

/* The child does little but fault, so that is where the signal mostly finds it. */
bool op_sigkill(struct worker *self, struct span span)
{
	int started[2];
	pid_t child;
	char byte;

	must(!pipe2(started, O_CLOEXEC));
	child = must_fork();
	if (!child) {
		must(write(started[1], "", 1) == 1);
		for (;;) {
			op_write(self, span);
			span_advise(span, MADV_PAGEOUT);
			press(self);
		}
	}
	close(started[1]);
	must(read(started[0], &byte, 1) == 1);
	close(started[0]);
	usleep(below(&self->random, 2000));
	must(!kill(child, SIGKILL));
	reap(child, SIGKILL);
	return true;
}

bool op_process_vm(struct worker *self, struct span span)
{
	struct iovec local = { self->buffer, span_bytes(span) }, remote = local;
	struct span copy = span_at(span, self->buffer);
	size_t half = span.pages / 2;
	pid_t parent = getpid(), child = must_fork();

	if (!child) {
		remote.iov_base = span.base;
		local.iov_len = remote.iov_len = half * PAGE_BYTES;
		must(process_vm_readv(parent, &local, 1, &remote, 1, 0) == (ssize_t)local.iov_len);
		span_check(span_part(copy, 0, half));
		span_write(copy, PATTERN_MIXED, &self->random);
		local.iov_len = remote.iov_len = span_bytes(span);
		must(process_vm_writev(parent, &local, 1, &remote, 1, 0) == (ssize_t)local.iov_len);
		_exit(0);
	}
	/* The same choices as the child's. */
	span_choose(span, PATTERN_MIXED, &self->random);
	reap(child, 0);
	return true;
}

static void dump_core(struct span span, const char *directory)
{
	struct rlimit unlimited = { RLIM_INFINITY, RLIM_INFINITY };

	/* The holes between the arenas make this fail, but only after it has done the rest. */
	madvise(ARENAS_START, (options.threads + 1) * ARENA_STRIDE, MADV_DONTDUMP);
	span_advise(span, MADV_DODUMP);
	must(write_file("/proc/self", "coredump_filter", "1"));
	must(!setrlimit(RLIMIT_CORE, &unlimited) && !chdir(directory));
	abort();
}

static void read_core_page(int core, const char *address, char *page)
{
	Elf64_Ehdr header;
	Elf64_Phdr segment;

	must(pread(core, &header, sizeof(header), 0) == sizeof(header));
	for (size_t i = 0; i < header.e_phnum; i++) {
		off_t at = header.e_phoff + i * sizeof(segment);
		uintptr_t offset;

		must(pread(core, &segment, sizeof(segment), at) == sizeof(segment));
		offset = (uintptr_t)address - segment.p_vaddr;
		if (segment.p_type != PT_LOAD || offset >= segment.p_memsz)
			continue;
		/* A mapping that was never written is left out. */
		memset(page, 0, PAGE_BYTES);
		if (offset < segment.p_filesz)
			must(pread(core, page, PAGE_BYTES, segment.p_offset + offset) ==
			     PAGE_BYTES);
		return;
	}
	fail("%p is not in the core file", address);
}

bool op_core_dump(struct worker *self, struct span span)
{
	char directory[PATH_MAX], path[PATH_MAX + 8];
	unsigned long freezes = board->freezes;
	bool whole;
	pid_t child;
	int core, status;

	span.pages = span.pages / 4 + 1;
	snprintf(directory, sizeof(directory), "%s/%u", options.directory, self->id);
	snprintf(path, sizeof(path), "%s/core", directory);
	must(!mkdir(directory, 0700));
	child = must_fork();
	if (!child)
		dump_core(span, directory);
	must(waitpid(child, &status, 0) == child && WTERMSIG(status) == SIGABRT);
	core = open(path, O_RDONLY | O_CLOEXEC);
	unlink(path);
	must(!rmdir(directory));

	/* Linux cuts a dump short when the freezer comes. */
	whole = freezes % 2 == 0 && freezes == board->freezes;
	for (size_t i = 0; whole && i < span.pages; i++) {
		read_core_page(core, span_page(span, i).base, self->buffer);
		span_check(span_at(span_page(span, i), self->buffer));
	}
	close(core);
	return whole;
}
