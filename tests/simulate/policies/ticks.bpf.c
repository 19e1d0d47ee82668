// SPDX-License-Identifier: GPL-2.0
/* Counts from 6 to 8 on a timer, and prints each step. */
#include <farmem/policy.h>

#define PERIOD_NS 10000000
#define CLOCK_MONOTONIC 1

FARMEM_PARAM(bool, hurry, false, 0, 1, "the first fault brings the first step forward");

struct counter {
	struct bpf_timer timer;
	u64 count;
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 2);
	__type(key, u32);
	__type(value, struct counter);
} counters SEC(".maps");

struct bpf_iter_num {
	u64 opaque;
};

extern int bpf_iter_num_new(struct bpf_iter_num *iterator, int start, int end) FARMEM_KFUNC;
extern int *bpf_iter_num_next(struct bpf_iter_num *iterator) FARMEM_KFUNC;
extern void bpf_iter_num_destroy(struct bpf_iter_num *iterator) FARMEM_KFUNC;

static int tick(void *map, u32 *key, struct counter *counter)
{
	counter->count += *key;
	bpf_printk("tick %llu", counter->count);
	if (counter->count < 8)
		bpf_timer_start(&counter->timer, PERIOD_NS, 0);
	return 0;
}

s32 FARMEM_HOOK(ticks_init, struct farmem_group *group)
{
	struct counter *counter = bpf_map_lookup_elem(&counters, &(u32){ 1 });
	struct bpf_iter_num numbers;

	if (!counter)
		return 1;
	bpf_iter_num_new(&numbers, 2, 4);
	for (int *number; (number = bpf_iter_num_next(&numbers));)
		counter->count += *number;
	bpf_iter_num_destroy(&numbers);
	bpf_timer_init(&counter->timer, &counters, CLOCK_MONOTONIC);
	bpf_timer_set_callback(&counter->timer, tick);
	return bpf_timer_start(&counter->timer, PERIOD_NS, 0);
}

void FARMEM_HOOK(ticks_fault, struct farmem_group *group, struct farmem_fault *fault)
{
	struct counter *counter = bpf_map_lookup_elem(&counters, &(u32){ 1 });

	if (!counter || !param_hurry)
		return;
	param_hurry = false;
	bpf_timer_start(&counter->timer, PERIOD_NS / 10, 0);
}

FARMEM_POLICY("Counts on a timer", .init = (void *)ticks_init, .fault = (void *)ticks_fault);
