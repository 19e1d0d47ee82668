// SPDX-License-Identifier: GPL-2.0
/*
 * Its init hook tries maps and helpers, and fails unless they do what it expects. A test has the
 * kernel run it too, so the expectations are the kernel's.
 */
#include <farmem/policy.h>

#define ENOENT 2
#define E2BIG 7
#define EEXIST 17

#define MAP(name, kind, ...)            \
	struct {                        \
		__uint(type, kind);     \
		__uint(max_entries, 3); \
		__type(value, u64);     \
		__VA_ARGS__             \
	} name SEC(".maps")

MAP(hash, BPF_MAP_TYPE_HASH, __type(key, u64););
MAP(lru, BPF_MAP_TYPE_LRU_HASH, __type(key, u64););
MAP(array, BPF_MAP_TYPE_ARRAY, __type(key, u32););
MAP(queue, BPF_MAP_TYPE_QUEUE);
MAP(stack, BPF_MAP_TYPE_STACK);

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 4096);
} ring SEC(".maps");

#define expect(condition)                \
	do {                             \
		if (!(condition))        \
			return __LINE__; \
	} while (0)

static long put(void *map, u64 key, u64 value, u64 flags)
{
	return bpf_map_update_elem(map, &key, &value, flags);
}

/* Returns ~0 if there is none. */
static u64 get(void *map, u64 key)
{
	u64 *value = bpf_map_lookup_elem(map, &key);

	return value ? *value : ~0ULL;
}

static long add_value(void *map, void *key, u64 *value, u64 *sum)
{
	*sum += *value;
	return 0;
}

static int try_hash(void)
{
	u64 key = 2, sum = 0;

	expect(put(&hash, 1, 10, BPF_EXIST) == -ENOENT);
	expect(!put(&hash, 1, 10, BPF_NOEXIST) && !put(&hash, 2, 20, 0) && !put(&hash, 3, 30, 0));
	expect(put(&hash, 1, 11, BPF_NOEXIST) == -EEXIST && !put(&hash, 1, 12, BPF_EXIST));
	expect(put(&hash, 4, 40, 0) == -E2BIG && get(&hash, 4) == ~0ULL);
	expect(!bpf_map_delete_elem(&hash, &key) && bpf_map_delete_elem(&hash, &key) == -ENOENT);
	expect(!put(&hash, 4, 40, 0) && get(&hash, 1) == 12 && get(&hash, 4) == 40);
	expect(bpf_for_each_map_elem(&hash, add_value, &sum, 0) == 3 && sum == 82);
	expect(!put(&lru, 0, 1, 0) && !put(&lru, 1, 2, 0) && !put(&lru, 2, 3, 0));
	expect(!put(&lru, 3, 4, 0) && get(&lru, 3) == 4);
	expect(get(&lru, 0) == ~0ULL);
	return 0;
}

static int try_array(void)
{
	expect(get(&array, 2) == 0 && !put(&array, 2, 5, 0) && get(&array, 2) == 5);
	expect(get(&array, 3) == ~0ULL && put(&array, 3, 5, 0) == -E2BIG);
	expect(put(&array, 0, 5, BPF_NOEXIST) == -EEXIST);
	return 0;
}

static int try_queues(void)
{
	u64 value, *record;

#pragma unroll
	for (u64 i = 1; i <= 4; i++) {
		value = i;
		expect(!bpf_map_push_elem(&queue, &value, BPF_EXIST));
		expect(bpf_map_push_elem(&stack, &value, 0) == (i == 4 ? -E2BIG : 0));
	}
	expect(!bpf_map_pop_elem(&queue, &value) && value == 2);
	expect(!bpf_map_peek_elem(&queue, &value) && value == 3);
	expect(!bpf_map_pop_elem(&stack, &value) && value == 3);
	expect(!bpf_map_pop_elem(&stack, &value) && !bpf_map_pop_elem(&stack, &value) &&
	       value == 1);
	expect(bpf_map_pop_elem(&stack, &value) == -ENOENT && !value);
	record = bpf_ringbuf_reserve(&ring, sizeof(*record), 0);
	expect(record);
	*record = 1;
	bpf_ringbuf_submit(record, 0);
	return 0;
}

static long add_index(u64 index, u64 *sum)
{
	*sum += index;
	return index == 4;
}

static int try_loops(void)
{
	u64 sum = 0;

	expect(bpf_loop(10, add_index, &sum, 0) == 5 && sum == 10);
	return 0;
}

s32 FARMEM_HOOK(helpers_init, struct farmem_group *group)
{
	int line = try_hash() ?: try_array() ?: try_queues() ?: try_loops();

	if (line)
		bpf_printk("line %d has failed", line);
	return line;
}

FARMEM_POLICY("Tries maps and helpers", .init = (void *)helpers_init);
