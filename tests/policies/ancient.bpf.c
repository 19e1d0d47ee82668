// SPDX-License-Identifier: GPL-2.0
/*
 * Stands for a policy compiled against an older ABI. It declares its own, in
 * which the structures have fewer members at other offsets and fewer bitmaps.
 * It evicts the odd pages, and fetches the next odd page at a fault.
 */
#include <farmem/vmlinux.h>
#include <bpf/bpf_helpers.h>
#include <bpf/bpf_tracing.h>

struct farmem_group {
	u64 budget;
} __attribute__((preserve_access_index));

struct farmem_extent {
	u16 nr_present;
} __attribute__((preserve_access_index));

struct farmem_fault {
	u32 pid;
	u64 address;
} __attribute__((preserve_access_index));

struct farmem_bitmaps {
	u64 present[8];
};

struct farmem_ops {
	u32 abi_version;
	void (*evict)(struct farmem_group *group, struct farmem_extent *extent);
	void (*fault)(struct farmem_group *group, struct farmem_fault *fault);
	u64 cgroup_id;
	char name[32];
};

extern const __u64 *farmem_extent_bitmaps(struct farmem_extent *extent, u32 rdonly_buf_size) __ksym;
extern u64 *farmem_extent_victims(struct farmem_extent *extent, u32 rdwr_buf_size) __ksym;
extern s32 farmem_prefetch(struct farmem_group *group, u32 pid, u64 address, u32 pages,
			   s32 stride) __ksym;

SEC("struct_ops/evict")
void BPF_PROG(ancient_evict, struct farmem_group *group, struct farmem_extent *extent)
{
	const struct farmem_bitmaps *bitmaps =
		(const void *)farmem_extent_bitmaps(extent, sizeof(*bitmaps));
	u64 *victims = farmem_extent_victims(extent, sizeof(*bitmaps));

	/* At its old offset, nr_present would be the low bits of an aligned address: 0. */
	if (!bitmaps || !victims || !extent->nr_present)
		return;
	for (int word = 0; word < 8; word++)
		victims[word] = bitmaps->present[word] & 0xaaaaaaaaaaaaaaaaULL;
}

SEC("struct_ops/fault")
void BPF_PROG(ancient_fault, struct farmem_group *group, struct farmem_fault *fault)
{
	farmem_prefetch(group, fault->pid, (fault->address & -4096ULL) + 2 * 4096, 1, 1);
}

SEC(".struct_ops.link")
struct farmem_ops ancient = {
	.abi_version = 1,
	.evict = (void *)ancient_evict,
	.fault = (void *)ancient_fault,
};

char ancient_license[] SEC("license") = "GPL";
