// SPDX-License-Identifier: MIT
/* Local dereferences, a streaming scan, and an aggregate. */
#include "bench.h"

#include <sys/mman.h>

#define ROUNDS 9
#define DEREFS (1UL << 21)
#define ITEM_STRIDE 80 /* as malloc() and the library both lay them out */
#define SCAN_BYTES (256 * MIB)
#define BLOCK_WORDS 512
#define WORK_SECONDS 4e-6 /* for each block */

void *plain_memory(size_t size)
{
	void *memory = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);

	expect(memory != MAP_FAILED);
	madvise(memory, size, MADV_HUGEPAGE);
	return memory;
}

struct item {
	uint64_t next; /* all are on one random cycle */
	uint64_t rest[7];
};

struct items {
	struct farmem_thread *thread;
	struct item **plain;
	struct farmem_ptr *far;
	uint32_t *order; /* DEREFS of them, along the cycle */
};

/*
 * With @chained each index comes from the last object, which measures latency.
 * Otherwise the processor can overlap them. @each is the dereferences in a scope.
 */
#define TIME_DEREFS(items, chained, each, begin, deref, end)               \
	({                                                                 \
		const uint32_t *order = (items)->order;                    \
		double start = seconds(CPU);                               \
		uint64_t at = order[0], sum = 0;                           \
                                                                           \
		for (size_t i = 0; i < DEREFS; i += (each)) {              \
			(begin);                                           \
			for (size_t j = i; j < i + (each); j++) {          \
				at = (chained) ? at : order[j];            \
				at = ((const struct item *)(deref))->next; \
				sum += at;                                 \
			}                                                  \
			(end);                                             \
		}                                                          \
		expect(sum);                                               \
		(seconds(CPU) - start) / DEREFS * 1e9;                     \
	})

static inline __attribute__((always_inline)) void compare_derefs(const struct items *items,
								 size_t count, bool chained)
{
	struct farmem_thread *thread = items->thread;
	struct item *const *plain = items->plain;
	struct farmem_ptr *far = items->far;
	double ns[3];

	ns[0] = TIME_DEREFS(items, chained, 64, (void)0, plain[at], (void)0);
	ns[1] = TIME_DEREFS(items, chained, 64, farmem_enter(thread),
			    farmem_deref(thread, &far[at], FARMEM_READ), farmem_leave(thread));
	ns[2] = TIME_DEREFS(items, chained, 1, farmem_enter(thread),
			    farmem_deref(thread, &far[at], FARMEM_READ), farmem_leave(thread));
	printf("{\"case\": \"%zu objects, %s\", \"plain\": %g, \"far\": %g, \"scoped\": %g}\n",
	       count, chained ? "chained" : "independent", ns[0], ns[1], ns[2]);
}

static void make_items(struct items *items, size_t count)
{
	unsigned char *memory = plain_memory(count * ITEM_STRIDE);
	uint64_t dice = 1;

	items->plain = plain_memory(count * sizeof(struct item *));
	items->far = plain_memory(count * sizeof(*items->far));
	items->order = plain_memory(DEREFS * sizeof(*items->order));
	for (size_t i = 0; i < count; i++) {
		size_t other = i ? below(&dice, i) : 0;

		items->plain[i] = (struct item *)(memory + i * ITEM_STRIDE);
		items->plain[i]->next = items->plain[other]->next;
		items->plain[other]->next = i;
	}
	for (size_t i = 1; i < DEREFS; i++)
		items->order[i] = items->plain[items->order[i - 1]]->next;
	for (size_t i = 0; i < count; i++) {
		struct item *item;

		expect(!farmem_new(items->thread, &items->far[i], sizeof(*item), 0));
		farmem_enter(items->thread);
		item = farmem_deref(items->thread, &items->far[i], FARMEM_WRITE);
		expect(item);
		*item = *items->plain[i];
		farmem_leave(items->thread);
	}
}

void bench_deref(void)
{
	static const size_t counts[] = { 256, 1 << 20 };
	struct farmem_heap *heap = open_heap(128 * MIB);
	struct items items = { .thread = attach(heap) };

	for (size_t i = 0; i < sizeof(counts) / sizeof(*counts); i++) {
		make_items(&items, counts[i]);
		for (int round = 0; round < ROUNDS; round++) {
			compare_derefs(&items, counts[i], true);
			compare_derefs(&items, counts[i], false);
		}
	}
	expect(!stats_of(heap).evictions);
}

/* Reads every word, and then computes for @steps. */
static __attribute__((noinline)) uint64_t work_on(const uint64_t *block, size_t steps)
{
	uint64_t digest = 0;

	for (size_t i = 0; i < BLOCK_WORDS; i++)
		digest += block[i];
	while (steps--)
		digest = (digest ^ digest >> 29) * 0xbf58476d1ce4e5b9 + 1;
	return digest;
}

static size_t calibrate(const uint64_t *block)
{
	const size_t steps = 20000000;
	double start = seconds(CPU);

	expect(work_on(block, steps));
	return steps * WORK_SECONDS / (seconds(CPU) - start);
}

static uint64_t scan_far(struct farmem_thread *thread, struct farmem_array *array, size_t steps)
{
	uint64_t digest = 0;

	for (size_t first = 0; first < farmem_array_length(array); first += BLOCK_WORDS) {
		const uint64_t *block;

		farmem_enter(thread);
		block = farmem_array_at(thread, array, first, FARMEM_ONCE, NULL);
		expect(block);
		digest += work_on(block, steps);
		farmem_leave(thread);
	}
	return digest;
}

void bench_scan(void)
{
	const size_t words = SCAN_BYTES / sizeof(uint64_t), blocks = words / BLOCK_WORDS;
	struct farmem_heap *heap = open_heap(SCAN_BYTES / 10);
	struct farmem_thread *thread = attach(heap);
	struct farmem_array *array = farmem_array_new(thread, sizeof(uint64_t), words);
	uint64_t *plain = plain_memory(SCAN_BYTES);
	size_t steps;

	fill(plain, SCAN_BYTES, 1);
	expect(array && !farmem_array_write(thread, array, 0, words, plain, FARMEM_ONCE));
	scan_far(thread, array, 0);
	steps = calibrate(plain);
	for (int round = 0; round < ROUNDS; round++) {
		struct farmem_stats before = stats_of(heap), after;
		double start = seconds(WALL), middle;
		uint64_t digest = 0;

		for (size_t first = 0; first < words; first += BLOCK_WORDS)
			digest += work_on(plain + first, steps);
		middle = seconds(WALL);
		expect(scan_far(thread, array, steps) == digest);
		after = stats_of(heap);
		printf("{\"plain\": %g, \"far\": %g, \"prefetches\": %lu, \"fetches\": %lu}\n",
		       (middle - start) / blocks * 1e6, (seconds(WALL) - middle) / blocks * 1e6,
		       after.prefetches - before.prefetches, after.fetches - before.fetches);
	}
}

/* The first round also writes back what the filling left dirty. */
void bench_aggregate(void)
{
	const size_t bytes = 16 * MIB, words = bytes / sizeof(uint64_t);
	struct farmem_heap *heap = open_heap(bytes / 5);
	struct farmem_thread *thread = attach(heap);
	struct farmem_array *array = farmem_array_new(thread, sizeof(uint64_t), words);
	uint64_t *plain = plain_memory(bytes), sum = 0;

	fill(plain, bytes, 1);
	for (size_t i = 0; i < words; i++)
		sum += plain[i];
	expect(array && !farmem_array_write(thread, array, 0, words, plain, 0));
	for (int round = 0; round < 2; round++) {
		uint64_t before = traffic(heap);
		struct farmem_totals totals;

		expect(!farmem_array_aggregate(thread, array, 0, words, 0, FARMEM_U64, &totals));
		expect(totals.sum.u == sum);
		printf("{\"input\": %zu, \"moved\": %lu}\n", bytes, traffic(heap) - before);
	}
}

int main(int argc, char **argv)
{
	setvbuf(stdout, NULL, _IOLBF, 0);
	if (argc == 2 && !strcmp(argv[1], "deref"))
		bench_deref();
	else if (argc == 2 && !strcmp(argv[1], "scan"))
		bench_scan();
	else if (argc == 2 && !strcmp(argv[1], "aggregate"))
		bench_aggregate();
	else if (argc == 2 && !strcmp(argv[1], "threads"))
		bench_threads();
	else if (argc == 2 && !strcmp(argv[1], "cache"))
		bench_cache();
	else if (argc == 3)
		bench_hash(!strcmp(argv[1], "paged"), argv[2]);
	else
		return 2;
	return 0;
}
