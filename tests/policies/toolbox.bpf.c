// SPDX-License-Identifier: GPL-2.0
/*
 * Maps of every sort that needs something from the headers: a timer adds to a sum under a spin
 * lock, and numbers come in through one ring buffer and go out, doubled, through another.
 */
#include <farmem/policy.h>

#define TICK_NS 10000000

FARMEM_COUNTER(ticks);
FARMEM_COUNTER(echoes);

struct tally {
	struct bpf_spin_lock lock;
#ifdef REVISED
	u32 spare, sum;
#else
	u32 sum, spare;
#endif
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1);
	__type(key, u32);
	__type(value, struct tally);
} tally SEC(".maps");

struct alarm {
	struct bpf_timer timer;
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1);
	__type(key, u32);
	__type(value, struct alarm);
} alarm SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_USER_RINGBUF);
	__uint(max_entries, 4096);
} numbers_from_an_agent SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
#ifdef REVISED
	__uint(max_entries, 8192);
#else
	__uint(max_entries, 4096);
#endif
	__uint(pinning, LIBBPF_PIN_BY_NAME);
} doubled SEC(".maps");

static int tick(void *map, u32 *key, struct alarm *alarm)
{
	struct tally *total = bpf_map_lookup_elem(&tally, key);

	if (total) {
		bpf_spin_lock(&total->lock);
		total->sum++;
		bpf_spin_unlock(&total->lock);
	}
	farmem_count(ticks, 1);
	bpf_timer_start(&alarm->timer, TICK_NS, 0);
	return 0;
}

s32 FARMEM_HOOK(on_init, struct farmem_group *group)
{
	struct alarm *first = bpf_map_lookup_elem(&alarm, &(u32){ 0 });

	return !first || bpf_timer_init(&first->timer, &alarm, CLOCK_MONOTONIC) ||
	       bpf_timer_set_callback(&first->timer, tick) ||
	       bpf_timer_start(&first->timer, 0, 0) || farmem_set_scan_interval(group, 20);
}

static long echo(struct bpf_dynptr *record, void *context)
{
	u64 number = 0;

	bpf_dynptr_read(&number, sizeof(number), record, 0, 0);
	number *= 2;
	bpf_ringbuf_output(&doubled, &number, sizeof(number), BPF_RB_FORCE_WAKEUP);
	farmem_count(echoes, 1);
	return 0;
}

void FARMEM_HOOK(on_scan_end, struct farmem_group *group)
{
	bpf_user_ringbuf_drain(&numbers_from_an_agent, echo, NULL, 0);
}

#ifdef REVISED
SEC("raw_tp/sys_enter")
int no_hook(void *context)
{
	return 0;
}
#endif

FARMEM_POLICY("A timer, a lock and two ring buffers", .init = (void *)on_init,
	      .scan_end = (void *)on_scan_end);
