// SPDX-License-Identifier: GPL-2.0
/* Does at its first fault what `trouble` says. The verifier would refuse it; the simulator runs it. */
#include <farmem/policy.h>

enum trouble {
	TROUBLE_NONE,
	TROUBLE_ENDLESS,
	TROUBLE_CAN_LOOP,
	TROUBLE_NULL,
	TROUBLE_WILD,
	TROUBLE_WILD_KEY,
	TROUBLE_RECURSION,
	TROUBLE_HELPER,
	TROUBLE_KFUNC,
	TROUBLE_MAP,
	TROUBLE_EXTENT,
	TROUBLE_INIT,
	TROUBLE_GIVE_UP,
	TROUBLE_NO_VICTIM,
};

FARMEM_PARAM(enum trouble, trouble, TROUBLE_NONE, 0, 13, "what goes wrong");

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, 4);
	__type(key, u64);
	__type(value, u64);
} table SEC(".maps");

struct {
	__uint(type, 11); /* BPF_MAP_TYPE_LPM_TRIE */
	__uint(max_entries, 4);
	__type(key, u64);
	__type(value, u64);
} trie SEC(".maps");

extern void no_such_kfunc(void) FARMEM_KFUNC;

static volatile u64 sink;

static __attribute__((noinline)) u64 recurse(u64 depth)
{
	return sink = depth ? recurse(depth - 1) * 3 + sink : 1;
}

s32 FARMEM_HOOK(broken_init, struct farmem_group *group)
{
	return param_trouble == TROUBLE_INIT;
}

void FARMEM_HOOK(broken_fault, struct farmem_group *group, struct farmem_fault *fault)
{
	u64 key = 0;

	while (param_trouble == TROUBLE_ENDLESS)
		sink++;
	while (param_trouble == TROUBLE_CAN_LOOP && can_loop)
		sink++;
	if (param_trouble == TROUBLE_NULL)
		sink = *(u64 *)bpf_map_lookup_elem(&table, &key); /* null */
	if (param_trouble == TROUBLE_WILD)
		*(u64 *)(fault->address + 8192) = 1; /* wild */
	if (param_trouble == TROUBLE_WILD_KEY)
		bpf_map_delete_elem(&table, (void *)-16L); /* wild_key */
	if (param_trouble == TROUBLE_RECURSION)
		recurse(sink + 1000000);
	if (param_trouble == TROUBLE_HELPER)
		bpf_send_signal(9); /* helper */
	if (param_trouble == TROUBLE_KFUNC)
		no_such_kfunc(); /* kfunc */
	if (param_trouble == TROUBLE_MAP)
		bpf_map_delete_elem(&trie, &key); /* map */
	if (param_trouble == TROUBLE_EXTENT)
		farmem_extent_victims((void *)fault, 8); /* extent */
	if (param_trouble == TROUBLE_GIVE_UP)
		farmem_give_up(group, "it has had enough");
	bpf_printk("fault %llu at %llx%s", group->faults, fault->address, "!");
}

void FARMEM_HOOK(broken_evict, struct farmem_group *group, struct farmem_extent *extent)
{
	struct farmem_view view;

	if (param_trouble != TROUBLE_NO_VICTIM && farmem_view(extent, &view))
		farmem_for(i, FARMEM_EXTENT_WORDS)
			view.victims[i] = ~0ULL;
}

FARMEM_POLICY("Goes wrong", .init = (void *)broken_init, .fault = (void *)broken_fault,
	      .evict = (void *)broken_evict);
