// SPDX-License-Identifier: GPL-2.0
/* The states of the pages, and the looks at them. */
#include <string.h>
#include <sys/mman.h>

#include "loader/simulate/machine.h"

/* Beyond this, copying an extent's data at each look costs more than the memory is worth. */
#define MAX_PACKED_PAGES 16

static size_t words_bytes(const struct machine *machine)
{
	return (size_t)machine->layout->nr_extents * FARMEM_EXTENT_WORDS * sizeof(struct word);
}

int pages_create(struct machine *machine)
{
	const struct layout *layout = machine->layout;
	uint32_t nr_full = 0, nr_packed = 0;
	struct farmem_page_data *data;

	for (uint32_t i = 0; i < layout->nr_extents; i++)
		nr_full += layout->extents[i].nr_pages > MAX_PACKED_PAGES;
	data = sandbox_alloc(nr_full * sizeof(*data));
	if (!data)
		return -1;
	madvise(data, nr_full * sizeof(*data), MADV_HUGEPAGE);
	machine->extents = allocated(calloc(layout->nr_extents + 1, sizeof(*machine->extents)));
	for (uint32_t i = 0; i < layout->nr_extents; i++) {
		machine->extents[i].first_packed = nr_packed;
		if (layout->extents[i].nr_pages > MAX_PACKED_PAGES)
			machine->extents[i].data = (uintptr_t)data++;
		else
			nr_packed += layout->extents[i].nr_pages;
	}
	machine->packed = allocated(calloc(nr_packed + 1, sizeof(*machine->packed)));
	machine->words = allocated(aligned_alloc(sizeof(struct word), words_bytes(machine)));
	memset(machine->words, 0, words_bytes(machine));
	return 0;
}

void pages_free(struct machine *machine)
{
	free(machine->words);
	free(machine->packed);
	free(machine->extents);
}

struct page_ref page_ref(const struct machine *machine, uint32_t place)
{
	uint32_t extent = place / FARMEM_EXTENT_PAGES, index = place % FARMEM_EXTENT_PAGES;
	const struct extent_state *state = &machine->extents[extent];
	struct farmem_page_data *data = sandbox_at(state->data);
	struct packed_page *page;

	if (!data && machine->shown_data && machine->shown_extent == extent)
		data = machine->shown_data;
	if (data)
		return (struct page_ref){ &data->history[index], &data->state[index] };
	page = &machine->packed[state->first_packed + layout_number(machine->layout, place) -
				machine->layout->extents[extent].first[0]];
	return (struct page_ref){ &page->history, &page->state };
}

void page_prepare(const struct machine *machine, uint32_t place)
{
	struct page_ref page = page_ref(machine, place);

	__builtin_prefetch(page.history);
	__builtin_prefetch(page.state);
}

static void count_local(struct machine *machine, uint32_t place, int change)
{
	word_of(machine, place)->local ^= bit_of(place);
	machine->extents[place / FARMEM_EXTENT_PAGES].nr_local += change;
	machine->usage += change;
}

static void count_far(struct machine *machine, uint32_t place, int change)
{
	word_of(machine, place)->far ^= bit_of(place);
	machine->extents[place / FARMEM_EXTENT_PAGES].nr_far += change;
}

static const struct extent *extent_of(const struct machine *machine, uint32_t place)
{
	return &machine->layout->extents[place / FARMEM_EXTENT_PAGES];
}

static uint64_t address_of(const struct machine *machine, uint32_t place)
{
	return extent_of(machine, place)->address + place % FARMEM_EXTENT_PAGES * PAGE_BYTES;
}

void page_create(struct machine *machine, uint32_t place)
{
	count_local(machine, place, 1);
	word_of(machine, place)->dirty |= bit_of(place);
}

void page_bring_in(struct machine *machine, uint32_t place, uint32_t offset, uint32_t flags)
{
	count_local(machine, place, 1);
	count_far(machine, place, -1);
	machine->counts.read_pages++;
	if (!has_hook(machine, HOOK_ARRIVED))
		return;
	machine->shown->arrival = (struct farmem_arrival){
		.address = address_of(machine, place) + offset,
		.pid = extent_of(machine, place)->pid,
		.flags = flags,
	};
	hook_call(machine, HOOK_ARRIVED, (uintptr_t)&machine->shown->arrival);
}

static void show_victim(struct machine *machine, enum hook hook, uint32_t place)
{
	if (!has_hook(machine, hook))
		return;
	machine->shown->victim = (struct farmem_victim){
		.address = address_of(machine, place),
		.pid = extent_of(machine, place)->pid,
		.pages = 1,
		.place = hook == HOOK_LEFT ? FARMEM_PLACE_FAR : FARMEM_PLACE_LOCAL,
		.tier = hook == HOOK_LEFT ? 0 : FARMEM_NO_TIER,
	};
	hook_call(machine, hook, (uintptr_t)&machine->shown->victim);
}

static void unmap(struct machine *machine, uint32_t place)
{
	struct word *word = word_of(machine, place);
	uint64_t others = ~bit_of(place);

	count_local(machine, place, -1);
	word->accessed &= others;
	word->dirty &= others;
}

void page_take(struct machine *machine, uint32_t place)
{
	struct word *word = word_of(machine, place);

	machine->counts.prefetch_wasted += !!(word->prefetched & bit_of(place));
	word->prefetched &= ~bit_of(place);
	word->seen &= ~bit_of(place);
}

void page_evict(struct machine *machine, uint32_t place)
{
	struct word *word = word_of(machine, place);

	show_victim(machine, HOOK_PLACE, place);
	machine->counts.evicted_pages++;
	machine->counts.written_pages += !!(word->dirty & bit_of(place));
	unmap(machine, place);
	count_far(machine, place, 1);
	show_victim(machine, HOOK_LEFT, place);
}

void page_discard(struct machine *machine, uint32_t place)
{
	struct word *word = word_of(machine, place);

	if (word->local & bit_of(place))
		unmap(machine, place);
	if (word->far & bit_of(place))
		count_far(machine, place, -1);
	word->known &= ~bit_of(place);
	word->seen &= ~bit_of(place);
	word->prefetched &= ~bit_of(place);
}

/* Swaps a packed extent's data with that of the same pages in @data, which is otherwise zero. */
static void swap_packed(struct machine *machine, uint32_t extent, struct farmem_page_data *data)
{
	struct packed_page *page = &machine->packed[machine->extents[extent].first_packed];
	unsigned int bit;

	for (int word = 0; word < FARMEM_EXTENT_WORDS; word++) {
		farmem_for_each_page_in(bit, machine->layout->extents[extent].pages[word])
		{
			unsigned int index = word * 64 + bit;
			struct packed_page other = { data->history[index], data->state[index] };

			data->history[index] = page->history;
			data->state[index] = page->state;
			*page++ = other;
		}
	}
}

static void look_at_word(struct machine *machine, struct word *word, int i)
{
	struct farmem_extent *extent = &machine->shown->extent;
	struct farmem_bitmaps *bits = &machine->shown->bitmaps;
	uint64_t hits = word->prefetched & word->accessed;

	if (hits) {
		machine->counts.prefetch_hits += __builtin_popcountll(hits);
		word->prefetched &= ~hits;
	}
	bits->present[i] = word->local;
	bits->accessed[i] = word->accessed;
	bits->dirty[i] = word->dirty;
	bits->far[i] = word->far;
	bits->arrived[i] = word->local & ~word->seen;
	bits->prefetched[i] = word->prefetched;
	machine->shown->victims[i] = 0;
	if (word->accessed)
		extent->nr_accessed += __builtin_popcountll(word->accessed);
	farmem_history_begin(machine->shown_data, i, (word->local | word->far) & ~word->known,
			     extent->now);
	farmem_history_age(machine->shown_data, i, word->local, word->accessed, extent->now);
	word->known = word->local | word->far;
	word->seen = word->local;
	word->accessed = 0;
}

/* The processor follows a dense extent's pages by itself. */
void look_prepare(const struct machine *machine, uint32_t extent)
{
	const struct word *words = word_of(machine, extent * FARMEM_EXTENT_PAGES);
	const struct extent_state *state = &machine->extents[extent];
	const struct farmem_page_data *data = sandbox_at(state->data);
	unsigned int bit;

	/* Those of an extent further on, for the call that will prepare that. */
	for (int i = 0; i < FARMEM_EXTENT_WORDS; i++)
		__builtin_prefetch(words + 4L * FARMEM_EXTENT_WORDS + i);
	if (!data || !state->nr_local || state->nr_local > 64)
		return;
	for (int i = 0; i < FARMEM_EXTENT_WORDS; i++) {
		farmem_for_each_page_in(bit, words[i].local)
		{
			__builtin_prefetch(&data->history[i * 64 + bit]);
			__builtin_prefetch(&data->state[i * 64 + bit]);
		}
	}
}

void look_begin(struct machine *machine, uint32_t extent)
{
	const struct extent_state *state = &machine->extents[extent];
	struct word *words = word_of(machine, extent * FARMEM_EXTENT_PAGES);
	struct shown *shown = machine->shown;

	machine->shown_extent = extent;
	machine->shown_data = sandbox_at(state->data) ?: &shown->unpacked;
	if (!state->data)
		swap_packed(machine, extent, &shown->unpacked);
	shown->extent = (struct farmem_extent){ .address = machine->layout->extents[extent].address,
						.pid = machine->layout->extents[extent].pid,
						.now = now_ticks(),
						.nr_present = state->nr_local,
						.nr_far = state->nr_far };
	for (int i = 0; i < FARMEM_EXTENT_WORDS; i++)
		look_at_word(machine, &words[i], i);
}

void look_end(struct machine *machine, __u64 victims[FARMEM_EXTENT_WORDS])
{
	const struct word *words = word_of(machine, machine->shown_extent * FARMEM_EXTENT_PAGES);
	struct shown *shown = machine->shown;

	for (int i = 0; i < FARMEM_EXTENT_WORDS; i++) {
		victims[i] = shown->victims[i] & words[i].local;
		if (victims[i] != shown->victims[i])
			machine->counts.dropped_requests +=
				__builtin_popcountll(victims[i] ^ shown->victims[i]);
	}
	if (machine->shown_data == &shown->unpacked)
		swap_packed(machine, machine->shown_extent, &shown->unpacked);
	machine->shown_data = NULL;
}
