/* SPDX-License-Identifier: GPL-2.0 */
/* What every policy needs: declarations, parameters, and loops that verify quickly. */
#ifndef FARMEM_POLICY_H
#define FARMEM_POLICY_H

#include "vmlinux.h"
#include <bpf/bpf_helpers.h>
#include <bpf/bpf_tracing.h>
#include "farmem_abi.h"

/* void FARMEM_HOOK(my_evict, struct farmem_group *group, struct farmem_extent *extent) { } */
#define FARMEM_HOOK(name, ...) SEC("struct_ops/" #name) BPF_PROG(name, __VA_ARGS__)

/* The same, for a hook that is not loaded unless FARMEM_POLICY lists it. */
#define FARMEM_OPTIONAL_HOOK(name, ...) SEC("?struct_ops/" #name) BPF_PROG(name, __VA_ARGS__)

/* FARMEM_POLICY("One line for farmemctl policies", .evict = (void *)my_evict); */
#define FARMEM_POLICY(description, ...)                                     \
	const char farmem_description[] SEC(".rodata.about") = description; \
	char farmem_license[] SEC("license") = "GPL";                       \
	SEC(".struct_ops.link")                                             \
	struct farmem_ops farmem_policy = { .abi_version = FARMEM_ABI_VERSION, __VA_ARGS__ }

/* A number with up to six decimal places, kept in millionths: FARMEM_DECIMAL(0.5). */
typedef u64 farmem_decimal;
#define FARMEM_DECIMAL(number) ((farmem_decimal)((number) * 1000000 + 0.5))

/*
 * Defines param_KEY, which `--set KEY=VALUE` may change at any moment. The type is bool, an
 * enum, an integer of 32 or 64 bits, or farmem_decimal; the limits are whole decimal literals.
 */
#define FARMEM_PARAM(type, key, initial, least, most, description)                          \
	volatile type param_##key SEC(".data.params")                                       \
		__attribute__((btf_decl_tag("farmem:" #least ":" #most ":" description))) = \
			initial

/* Defines counter_KEY, which `status` and `metrics` show. It starts from 0 with the policy. */
#define FARMEM_COUNTER(key) u64 counter_##key SEC(".data.counters")

/* Adds to such a counter, from any hook. */
#define farmem_count(key, number) ((void)__sync_fetch_and_add(&counter_##key, number))

/* farmem_give_up(group, "reason") */
#define farmem_give_up(group, reason)                     \
	do {                                              \
		char text_[] = reason;                    \
		farmem_fail(group, text_, sizeof(text_)); \
	} while (0)

#define FARMEM_NO_BUDGET (~0ULL)

/*
 * The may_goto instruction, spelt out for compilers that lack it. The kernel
 * bounds a loop that tests it, so the verifier need not follow every turn.
 */
#ifndef can_loop
#define can_loop                                                               \
	({                                                                     \
		__label__ stop_, done_;                                        \
		bool more_ = true;                                             \
		asm volatile goto("1: .byte 0xe5, 0;"                          \
				  ".long ((%l[stop_] - 1b - 8) / 8) & 0xffff;" \
				  ".short 0" :: ::stop_);                      \
		goto done_;                                                    \
stop_:                                                                         \
		more_ = false;                                                 \
done_:                                                                         \
		more_;                                                         \
	})
#endif

/* A counter that starts from a value unknown to the verifier is checked once for all turns. */
static volatile u64 farmem_zero;

/*
 * The verifier keeps every path through the body of such a loop apart. So do
 * not nest them, and move a body with many branches to a FARMEM_FUNCTION.
 */
#define farmem_for(i, count) \
	for (u64 i = farmem_zero; i < (count) && can_loop; i = farmem_opaque(i + 1))

/* @index takes the number of each page that is set in one of an extent's bitmaps. */
#define farmem_for_each_page(index, bitmap)                                               \
	for (u64 word_ = farmem_zero, rest_ = (bitmap)[0], index;                         \
	     word_ < FARMEM_EXTENT_WORDS && can_loop;                                     \
	     rest_ = rest_ ? rest_ & (rest_ - 1) :                                        \
			     (bitmap)[farmem_index(word_ = farmem_opaque(word_ + 1),      \
			     FARMEM_EXTENT_WORDS)])                                       \
		if (rest_ && (index = farmem_index(word_ * 64 + farmem_lowest_bit(rest_), \
						   FARMEM_EXTENT_PAGES),                  \
			      true))

/*
 * Verified once, apart from its callers. It takes numbers, or a pointer to plain data.
 *
 * If one of these has a loop that calls another, it must index by its own arguments only before the
 * loop. Otherwise Linux 7.0 may refuse it with "verifier bug: global subprog unexpected regs".
 */
#define FARMEM_FUNCTION __attribute__((weak, noinline))

/* Keeps the compiler from deriving other counters from one, or dropping a mask on it. */
static __always_inline u64 farmem_opaque(u64 value)
{
	asm volatile("" : "+r"(value));
	return value;
}

/* An index that the verifier accepts for an array whose @size is a power of two. */
static __always_inline u64 farmem_index(u64 index, u64 size)
{
	return farmem_opaque(index) & (size - 1);
}

#define FARMEM_ARRAY_SIZE(array) (sizeof(array) / sizeof((array)[0]))
#define FARMEM_AT(array, index) ((array)[farmem_index(index, FARMEM_ARRAY_SIZE(array))])

static __always_inline u64 farmem_min(u64 a, u64 b)
{
	return a < b ? a : b;
}

static __always_inline u64 farmem_max(u64 a, u64 b)
{
	return a > b ? a : b;
}

/* BPF has no instruction for this. Multiplying by a de Bruijn sequence hashes the bit. */
static __always_inline u64 farmem_lowest_bit(u64 word)
{
	static const u8 bits[64] = {
		0,  1,	48, 2,	57, 49, 28, 3,	61, 58, 50, 42, 38, 29, 17, 4,
		62, 55, 59, 36, 53, 51, 43, 22, 45, 39, 33, 30, 24, 18, 12, 5,
		63, 47, 56, 27, 60, 41, 37, 16, 54, 35, 52, 21, 44, 32, 23, 11,
		46, 26, 40, 15, 34, 20, 31, 10, 25, 14, 19, 9,	13, 8,	7,  6,
	};

	return FARMEM_AT(bits, ((word & -word) * 0x03f79d71b4cb0a89ULL) >> 58);
}

/* Rounded down. Without branches, each of which would double the verifier's work. */
static __always_inline u64 farmem_log2(u32 value)
{
	u64 smeared = value;

	smeared |= smeared >> 1;
	smeared |= smeared >> 2;
	smeared |= smeared >> 4;
	smeared |= smeared >> 8;
	smeared |= smeared >> 16;
	return farmem_lowest_bit((smeared >> 1) + 1);
}

/* For histograms: a bucket for each value below 64, then eight for each power of two. */
#define FARMEM_BUCKETS 256

static __always_inline u64 farmem_bucket(u32 value)
{
	u64 shift;

	if (value < 64)
		return value;
	shift = farmem_log2(value) - 3;
	return farmem_min(32 + shift * 8 + (value >> shift), FARMEM_BUCKETS - 1);
}

static __always_inline u64 farmem_hash(u64 value)
{
	return (value * 0x9e3779b97f4a7c15ULL) >> 32;
}

/* The arrays of an extent. */
struct farmem_view {
	const struct farmem_bitmaps *bitmaps;
	const struct farmem_history *histories;
	u32 *states;
	u64 *victims;
};

static __always_inline bool farmem_view(struct farmem_extent *extent, struct farmem_view *view)
{
	view->bitmaps = (const void *)farmem_extent_bitmaps(extent, sizeof(*view->bitmaps));
	if (!view->bitmaps)
		return false;
	view->histories = (const void *)farmem_extent_histories(
		extent, FARMEM_EXTENT_PAGES * sizeof(*view->histories));
	if (!view->histories)
		return false;
	view->states = farmem_extent_states(extent, FARMEM_EXTENT_PAGES * sizeof(*view->states));
	if (!view->states)
		return false;
	view->victims = farmem_extent_victims(extent, FARMEM_EXTENT_WORDS * sizeof(*view->victims));
	return view->victims;
}

/* The program's marks on an extent's pages, or NULL if it has put none. */
static __always_inline const u16 *farmem_marks(struct farmem_extent *extent)
{
	return farmem_extent_marks(extent, FARMEM_EXTENT_PAGES * sizeof(u16));
}

/* The words of a page that has arrived. */
#define FARMEM_PAGE_WORDS ((1 << FARMEM_PAGE_SHIFT) / sizeof(u64))

static __always_inline const u64 *farmem_contents(struct farmem_arrival *arrival)
{
	return farmem_arrival_contents(arrival, FARMEM_PAGE_WORDS * sizeof(u64));
}

static __always_inline bool farmem_is_far(struct farmem_group *group, u32 pid, u64 address)
{
	struct farmem_page_info page = {};

	return !farmem_page_read(group, pid, address, &page, sizeof(page)) &&
	       page.place == FARMEM_PLACE_FAR;
}

static __always_inline bool farmem_test(const u64 *bitmap, u64 index)
{
	return bitmap[farmem_index(index / 64, FARMEM_EXTENT_WORDS)] >> index % 64 & 1;
}

static __always_inline void farmem_set(u64 *bitmap, u64 index)
{
	bitmap[farmem_index(index / 64, FARMEM_EXTENT_WORDS)] |= 1ULL << index % 64;
}

static __always_inline void farmem_choose(const struct farmem_view *view, u64 index)
{
	farmem_set(view->victims, index);
}

static __always_inline u64 farmem_page_address(const struct farmem_extent *extent, u64 index)
{
	return extent->address + (index << FARMEM_PAGE_SHIFT);
}

static __always_inline u32 farmem_idle_ms(const struct farmem_history *history, u16 now)
{
	u16 ticks = now - history->last_used;

	/* A fault on another CPU may have stamped the page after @now was read. */
	return ticks > 0xff00 ? 0 : ticks * FARMEM_TICK_MS;
}

#endif
