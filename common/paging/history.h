/* SPDX-License-Identifier: GPL-2.0 */
/*
 * How looks and faults change a page's history. The module and `farmemctl simulate` both follow the
 * rules in this folder, so that a policy sees the same under either.
 */
#ifndef FARMEM_PAGING_HISTORY_H
#define FARMEM_PAGING_HISTORY_H

#include <linux/types.h>

#include "bpf/farmem_abi.h"

#define farmem_for_each_page_in(bit, word) \
	for (__u64 left_ = (word); left_ && ((bit) = __builtin_ctzll(left_), 1); left_ &= left_ - 1)

/* As policies see it. */
struct farmem_page_data {
	struct farmem_history history[FARMEM_EXTENT_PAGES];
	__u32 state[FARMEM_EXTENT_PAGES];
};

/* For the @pages of one word of an extent, which had no history. */
static inline void farmem_history_begin(struct farmem_page_data *data, int word, __u64 pages,
					__u16 now)
{
	unsigned int i;

	farmem_for_each_page_in(i, pages)
	{
		data->history[word * 64 + i] = (struct farmem_history){ .last_used = now };
		data->state[word * 64 + i] = 0;
	}
}

/* For a look that has read the accessed bits of the @judged pages of one word. */
static inline void farmem_history_age(struct farmem_page_data *data, int word, __u64 judged,
				      __u64 accessed, __u16 now)
{
	struct farmem_history *histories = &data->history[word * 64L];
	unsigned int i;

	farmem_for_each_page_in(i, judged & ~accessed) histories[i].looks <<= 1;
	farmem_for_each_page_in(i, accessed)
	{
		histories[i].looks = histories[i].looks << 1 | 1;
		histories[i].last_used = now;
	}
}

/* Tells the fault hook of the history from before its fault. */
static inline void farmem_history_show(const struct farmem_history *history,
				       struct farmem_fault *fault)
{
	fault->last_used = history->last_used;
	fault->looks = history->looks;
	fault->faults = history->faults;
}

/* Returns a page's count of faults after one more. */
static inline __u8 farmem_history_count(__u8 faults)
{
	return faults + (faults < 255);
}

#endif
