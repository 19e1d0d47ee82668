// SPDX-License-Identifier: GPL-2.0
/* Writing, checking and locating pages, and giving up. */
#include <fcntl.h>
#include <limits.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include "model.h"

__thread const char *doing = "set-up";

void fail(const char *format, ...)
{
	char message[512];
	va_list arguments;

	va_start(arguments, format);
	vsnprintf(message, sizeof(message), format, arguments);
	va_end(arguments);
	dprintf(STDERR_FILENO, "model: seed %lu, thread %d, %s: %s\n", options.seed, gettid(),
		doing, message);
	_exit(1);
}

void span_map(struct span span)
{
	must(mmap(span.base, span_bytes(span), PROT_READ | PROT_WRITE,
		  MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED, -1, 0) == span.base);
	memset(span.keys, 0, span.pages * sizeof(*span.keys));
}

void span_check(struct span span)
{
	for (size_t i = 0; i < span.pages; i++) {
		char *page = span.base + i * PAGE_BYTES;
		long offset = pattern_check(page, span.keys[i]);

		if (offset >= 0)
			fail("wrong byte at %p + %ld: key %#lx, first word %#lx%s", page, offset,
			     span.keys[i], *(uint64_t *)page,
			     pattern_check(page, 0) < 0 ? ", all zeros" : "");
	}
	board->checked_pages += span.pages;
}

/* Makes the pages hold what the keys say. */
void span_render(struct span span)
{
	for (size_t i = 0; i < span.pages; i++)
		pattern_write(span.base + i * PAGE_BYTES, span.keys[i]);
}

/* Changes the keys alone: the caller has some other way to change the pages. */
void span_choose(struct span span, enum pattern_kind kind, uint64_t *random)
{
	for (size_t i = 0; i < span.pages; i++)
		span.keys[i] = pattern_key(kind, random_next(random));
}

void span_write(struct span span, enum pattern_kind kind, uint64_t *random)
{
	span_choose(span, kind, random);
	span_render(span);
}

void span_advise(struct span span, int advice)
{
	must(!madvise(span.base, span_bytes(span), advice));
}

void span_pagemap(struct span span, uint64_t *entries)
{
	must(pagemap_read(span.base, span.pages, entries));
}

size_t span_far(struct span span)
{
	uint64_t entries[ARENA_PAGES];
	size_t far = 0;

	span_pagemap(span, entries);
	for (size_t i = 0; i < span.pages; i++)
		far += pagemap_is_far(entries[i]);
	return far;
}

/*
 * Has the kernel try the write, so that a refusal is an error and not a signal. Since glibc 2.41,
 * getrandom() itself writes from user space, in the vDSO.
 */
bool refuses_write(struct span page)
{
	return syscall(SYS_getrandom, page.base, 1, 0) < 0 && errno == EFAULT;
}

bool write_file(const char *directory, const char *name, const char *text)
{
	char path[PATH_MAX];
	bool written;
	int file;

	snprintf(path, sizeof(path), "%s/%s", directory, name);
	file = open(path, O_WRONLY | O_CLOEXEC);
	if (file < 0)
		fail("%s: %m", path);
	written = write(file, text, strlen(text)) >= 0;
	close(file);
	return written;
}

void reap(pid_t child, int expected_status)
{
	int status;

	must(waitpid(child, &status, 0) == child);
	if (status != expected_status)
		fail("child %d ended with status %#x, not %#x", child, status, expected_status);
}
