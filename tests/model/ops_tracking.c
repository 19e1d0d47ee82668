// SPDX-License-Identifier: GPL-2.0
/* Features that keep state in page table entries, which must survive the trip out and back. */
#include <linux/userfaultfd.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/syscall.h>

#include "model.h"

#define KSM_POLLS 100

static void check_write_protected(struct span span, int uffd, char *source)
{
	for (size_t i = 0; i < span.pages; i++) {
		struct span page = span_page(span, i);
		struct uffdio_copy copy = { .dst = (uintptr_t)page.base,
					    .src = (uintptr_t)source,
					    .len = PAGE_BYTES };

		/* Far is not missing. */
		must(ioctl(uffd, UFFDIO_COPY, &copy) && errno == EEXIST);
		if (i % 2)
			span_check(page);
		must(refuses_write(page));
	}
}

/* With UFFD_FEATURE_SIGBUS, an access that would be reported fails instead. */
bool op_userfaultfd(struct worker *self, struct span span)
{
	struct uffdio_range range = { (uintptr_t)span.base, span_bytes(span) };
	struct uffdio_api api = { .api = UFFD_API, .features = UFFD_FEATURE_SIGBUS };
	struct uffdio_register watch = {
		.range = range, .mode = UFFDIO_REGISTER_MODE_MISSING | UFFDIO_REGISTER_MODE_WP
	};
	struct uffdio_writeprotect protect = { range, UFFDIO_WRITEPROTECT_MODE_WP };
	int uffd = syscall(SYS_userfaultfd, O_CLOEXEC);
	bool far;

	must(uffd >= 0 && !ioctl(uffd, UFFDIO_API, &api));
	op_write(self, span);
	if (below(&self->random, 2))
		press_out(self, span);
	must(!ioctl(uffd, UFFDIO_REGISTER, &watch) && !ioctl(uffd, UFFDIO_WRITEPROTECT, &protect));
	far = press_out(self, span);
	check_write_protected(span, uffd, self->buffer);
	protect.mode = 0;
	must(!ioctl(uffd, UFFDIO_WRITEPROTECT, &protect) &&
	     !ioctl(uffd, UFFDIO_UNREGISTER, &range));
	close(uffd);
	return far;
}

static void check_odd_pages_soft_dirty(struct span span)
{
	uint64_t entries[MAX_SPAN_PAGES];

	span_pagemap(span, entries);
	for (size_t i = 0; i < span.pages; i++)
		if (!!(entries[i] & PAGEMAP_SOFT_DIRTY) != i % 2)
			fail("page %zu has the wrong soft-dirty bit: %#lx", i, entries[i]);
}

/* Returns whether some of the pages were far with their bits set. */
static bool track_soft_dirty(struct worker *self, struct span span)
{
	bool far;

	/* A huge page would have one bit for all its parts. */
	span_map(span);
	span_advise(span, MADV_NOHUGEPAGE);
	span_write(span, PATTERN_MIXED, &self->random);
	press_out(self, span);
	must(write_file("/proc/self", "clear_refs", "4"));
	span_check(span_part(span, 0, span.pages / 2));
	for (size_t i = 1; i < span.pages; i += 2)
		op_write(self, span_page(span, i));
	check_odd_pages_soft_dirty(span);
	far = press_out(self, span_page(span, 1));
	check_odd_pages_soft_dirty(span);
	span_check(span);
	check_odd_pages_soft_dirty(span);
	return far;
}

/* In a child, because the bits are cleared for a whole process at once. */
bool op_soft_dirty(struct worker *self, struct span span)
{
	bool *far =
		mmap(NULL, sizeof(*far), PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
	pid_t child = fork();
	bool exercised;

	must(far != MAP_FAILED && child >= 0);
	if (!child) {
		*far = track_soft_dirty(self, span);
		_exit(0);
	}
	reap(child, 0);
	exercised = *far;
	munmap(far, sizeof(*far));
	return exercised;
}

static bool merged(struct span pair)
{
	uint64_t entries[2];

	span_check(pair);
	span_pagemap(pair, entries);
	return entries[0] & entries[1] & PAGEMAP_PRESENT &&
	       (entries[0] & PAGEMAP_FRAME) == (entries[1] & PAGEMAP_FRAME);
}

bool op_ksm(struct worker *self, struct span span)
{
	struct span pair = span_part(span, 0, 2);
	bool seen = false;

	span_choose(span_page(span, 0), PATTERN_RANDOM, &self->random);
	for (size_t i = 1; i < span.pages; i++)
		span.keys[i] = span.keys[0];
	span_render(span);
	span_advise(span, MADV_MERGEABLE);
	for (int poll = 0; poll < KSM_POLLS && !(seen = merged(pair)); poll++)
		usleep(10000);
	seen &= press_out(self, pair);
	op_write(self, span_part(span, 1, span.pages / 2));
	span_advise(span, MADV_UNMERGEABLE);
	return seen;
}
