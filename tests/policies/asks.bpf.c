// SPDX-License-Identifier: GPL-2.0
/* After each scan, looks up the page and the mapping of each question in its map. */
#include <farmem/policy.h>

#define QUESTIONS 16
#define STATE 77

struct question {
	u64 address;
	u32 pid;
	u32 answers;
	s32 page_error, mapping_error, oversize_error, zero;
	struct farmem_page_info page;
	struct farmem_mapping_info mapping;
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, QUESTIONS);
	__uint(map_flags, BPF_F_MMAPABLE);
	__type(key, u32);
	__type(value, struct question);
} questions SEC(".maps");

s32 FARMEM_HOOK(on_init, struct farmem_group *group)
{
	return farmem_set_scan_interval(group, 20);
}

void FARMEM_HOOK(on_scan, struct farmem_group *group, struct farmem_extent *extent)
{
	struct farmem_view view;

	if (farmem_view(extent, &view))
		view.states[0] = STATE;
}

void FARMEM_HOOK(on_scan_end, struct farmem_group *group)
{
	farmem_for(i, QUESTIONS) {
		struct question *q = bpf_map_lookup_elem(&questions, &(u32){ i });

		if (!q || !q->pid)
			continue;
		q->oversize_error =
			farmem_page_read(group, q->pid, q->address, &q->page, sizeof(q->page) + 1);
		q->page_error =
			farmem_page_read(group, q->pid, q->address, &q->page, sizeof(q->page));
		q->mapping_error = farmem_mapping_read(group, q->pid, q->address, &q->mapping,
						       sizeof(q->mapping));
		q->answers++;
	}
}

FARMEM_POLICY("Answers questions about addresses", .init = (void *)on_init, .scan = (void *)on_scan,
	      .scan_end = (void *)on_scan_end);
