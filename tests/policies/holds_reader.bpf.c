// SPDX-License-Identifier: GPL-2.0
/*
 * No policy, but a way to stage a race: it holds a process named dd inside the kernel, just after
 * it has missed the swap cache, until the test lets it go.
 */
#include <farmem/vmlinux.h>

#include <bpf/bpf_helpers.h>

#define MOST_LOOPS (1 << 23)
#define DD ('d' << 8 | 'd')

char LICENSE[] SEC("license") = "GPL";

enum stage {
	WAITING,
	HOLDING,
	RELEASED,
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1);
	__type(key, u32);
	__type(value, u32);
} stage SEC(".maps");

static volatile u32 *current_stage(void)
{
	u32 key = 0;

	return bpf_map_lookup_elem(&stage, &key);
}

static long is_released(u32 index, void *unused)
{
	volatile u32 *now = current_stage();

	return !now || *now == RELEASED;
}

static long spin(u32 index, void *unused)
{
	return bpf_loop(MOST_LOOPS, is_released, NULL, 0) < MOST_LOOPS;
}

SEC("fexit/swap_cache_get_folio")
int hold(u64 *context)
{
	volatile u32 *now = current_stage();
	u64 name = 0;

	bpf_get_current_comm(&name, sizeof(name));
	if (!now || *now != WAITING || name != DD)
		return 0;
	*now = HOLDING;
	bpf_loop(MOST_LOOPS, spin, NULL, 0);
	return 0;
}
