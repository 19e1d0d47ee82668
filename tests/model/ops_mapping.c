// SPDX-License-Identifier: GPL-2.0
/* Plain accesses, and operations on the address space. */
#include <string.h>
#include <sys/mman.h>

#include "model.h"

#ifndef MADV_COLLAPSE
#define MADV_COLLAPSE 25
#endif
#define COLLAPSE_TRIES 4

/* A write that changes nothing. */
static void dirty(struct span page)
{
	__atomic_fetch_add(page.base, 0, __ATOMIC_RELAXED);
}

static void forget(struct span span)
{
	memset(span.keys, 0, span.pages * sizeof(*span.keys));
}

bool op_read(struct worker *self, struct span span)
{
	(void)self;
	span_check(span);
	return true;
}

bool op_write(struct worker *self, struct span span)
{
	for (size_t i = 0; i < span.pages; i++) {
		struct span page = span_page(span, i);

		/* Either a write fault, or a read fault that leaves a shadow copy to go stale. */
		if (below(&self->random, 2))
			dirty(page);
		span_check(page);
		span_write(page, PATTERN_MIXED, &self->random);
	}
	return true;
}

/* A strided walk, to set the prefetchers going, with writes to what they have just mapped. */
bool op_sweep(struct worker *self, struct span span)
{
	size_t stride = 1 + below(&self->random, 4);
	size_t first = below(&self->random, ARENA_PAGES - 128 * stride);

	(void)span;
	for (size_t i = 0; i < 128; i++) {
		struct span page = span_page(self->arena, first + i * stride);

		span_check(page);
		if (!below(&self->random, 4))
			span_write(page, PATTERN_MIXED, &self->random);
	}
	return true;
}

bool op_shared(struct worker *self, struct span span)
{
	struct span shared = { board->shared, board->shared_keys, SHARED_PAGES };
	bool met_far = false;

	for (size_t i = 0; i < span.pages; i++) {
		size_t index = below(&self->random, SHARED_PAGES);
		struct span page = span_page(shared, index);
		unsigned char in_core;

		if (atomic_flag_test_and_set(&board->shared_busy[index]))
			continue;
		must(!mincore(page.base, PAGE_BYTES, &in_core));
		met_far |= *page.keys && !(in_core & 1);
		span_check(page);
		span_write(page, PATTERN_MIXED, &self->noise);
		atomic_flag_clear(&board->shared_busy[index]);
	}
	return met_far;
}

/* A slot that once stood for zeros must forget that, and the other way round. */
bool op_zero_then_write(struct worker *self, struct span span)
{
	bool zeros_left;

	span_write(span, PATTERN_ZERO, &self->random);
	zeros_left = press_out(self, span);
	span_check(span);
	span_write(span, PATTERN_SPECK, &self->random);
	press_out(self, span);
	return zeros_left;
}

bool op_mmap(struct worker *self, struct span span)
{
	span_map(span);
	span_check(span);
	span_write(span_part(span, 0, span.pages / 2), PATTERN_MIXED, &self->random);
	return true;
}

bool op_munmap(struct worker *self, struct span span)
{
	/* Leaves a prefetcher something to aim at the hole. */
	span_check(span_part(span, 0, span.pages / 4));
	must(!munmap(span.base, span_bytes(span)));
	press(self);
	span_map(span);
	span_check(span);
	span_write(span, PATTERN_MIXED, &self->random);
	return true;
}

/* mremap() takes one mapping at a time, and earlier operations have cut the arena up. */
static void move_pages_to(char *from, char *to, size_t pages)
{
	size_t bytes = pages * PAGE_BYTES, half = pages / 2;

	if (mremap(from, bytes, bytes, MREMAP_MAYMOVE | MREMAP_FIXED, to) == to)
		return;
	must(errno == EFAULT && half);
	move_pages_to(from, to, half);
	move_pages_to(from + half * PAGE_BYTES, to + half * PAGE_BYTES, pages - half);
}

bool op_mremap(struct worker *self, struct span span)
{
	char *away = self->arena.base + ARENA_STRIDE / 2;

	/* Moving it whole and aligned takes the page tables along, not their entries. */
	if (below(&self->random, 4))
		away += below(&self->random, EXTENT_PAGES) * PAGE_BYTES;
	else
		span = self->arena;
	move_pages_to(span.base, away, span.pages);
	op_write(self, span_part(span_at(span, away), 0, 2));
	press(self);
	move_pages_to(away, span.base, span.pages);
	return true;
}

bool op_mprotect(struct worker *self, struct span span)
{
	must(!mprotect(span.base, span_bytes(span), PROT_NONE));
	press(self);
	must(!mprotect(span.base, span_bytes(span), PROT_READ));
	span_check(span);
	for (size_t i = 0; i < span.pages; i++)
		must(refuses_write(span_page(span, i)));
	must(!mprotect(span.base, span_bytes(span), PROT_READ | PROT_WRITE));
	return true;
}

bool op_mlock(struct worker *self, struct span span)
{
	must(!mlock(span.base, span_bytes(span)));
	for (int round = 0; round < 4; round++) {
		press(self);
		must(!span_far(span));
	}
	must(!munlock(span.base, span_bytes(span)));
	return true;
}

bool op_dontneed(struct worker *self, struct span span)
{
	span_advise(span, MADV_DONTNEED);
	forget(span);
	span_check(span);
	span_write(span_part(span, 0, span.pages / 2), PATTERN_MIXED, &self->random);
	return true;
}

/* A freed page may keep its bytes or lose them all, until the next write. */
bool op_free(struct worker *self, struct span span)
{
	size_t half = span.pages / 2;

	span_check(span_part(span, 0, below(&self->random, span.pages)));
	span_advise(span, MADV_FREE);
	span_write(span_part(span, 0, half), PATTERN_MIXED, &self->random);
	press_out(self, span);
	for (size_t i = half; i < span.pages; i++) {
		struct span page = span_page(span, i);

		dirty(page);
		if (pattern_check(page.base, 0) < 0)
			forget(page);
	}
	span_check(span);
	return true;
}

bool op_pageout(struct worker *self, struct span span)
{
	struct span fetched = span_part(span, 0, span.pages / 2 + 1);

	span_check(fetched);
	span_write(span_part(fetched, 0, fetched.pages / 2), PATTERN_MIXED, &self->random);
	span_advise(span, MADV_PAGEOUT);
	return span_far(fetched);
}

bool op_willneed(struct worker *self, struct span span)
{
	span_advise(span, MADV_WILLNEED);
	return op_write(self, span_part(span, 0, span.pages / 2));
}

/* Keeps the other operations supplied with huge pages, which they cut up. */
bool op_huge(struct worker *self, struct span span)
{
	size_t first = below(&self->random, ARENA_PAGES / EXTENT_PAGES) * EXTENT_PAGES;
	struct span extent = span_part(self->arena, first, EXTENT_PAGES);

	span_check(span);
	span_map(extent);
	span_advise(extent, MADV_HUGEPAGE);
	span_write(extent, PATTERN_MIXED, &self->random);
	return true;
}

bool op_collapse(struct worker *self, struct span span)
{
	size_t first = below(&self->random, ARENA_PAGES / EXTENT_PAGES) * EXTENT_PAGES;
	struct span extent = span_part(self->arena, first, EXTENT_PAGES);
	bool collapsed = false, far;

	/* Only one whole mapping can be collapsed. */
	span_check(extent);
	span_map(extent);
	span_advise(extent, below(&self->random, 2) ? MADV_HUGEPAGE : MADV_NOHUGEPAGE);
	span_write(extent, PATTERN_MIXED, &self->random);
	if (!press_out(self, extent))
		span_advise(span_part(extent, 0, span.pages), MADV_PAGEOUT);
	span_advise(extent, MADV_HUGEPAGE);
	far = span_far(extent);
	/* It loses the race whenever a page leaves again before the last one is back. */
	for (int try = 0; try < COLLAPSE_TRIES && !collapsed; try++) {
		collapsed = !madvise(extent.base, HUGE_BYTES, MADV_COLLAPSE);
		must(collapsed || errno == EAGAIN || errno == EINVAL || errno == ENOMEM ||
		     errno == EBUSY);
	}
	span_check(extent);
	return far && collapsed;
}
