// SPDX-License-Identifier: GPL-2.0
/*
 * `auto`, with each kind of mapping, or each one of some name, going first or last. It marks
 * their pages as a program could with hints, and a program's own hints come before its marks.
 *
 * Good: a program that cannot be changed, whose cache or index is in a mapping of its own.
 * Bad: memory that goes first while it is in use, which is then read again and again.
 */
#include <farmem/rank_auto.h>

enum turn {
	TURN_NORMAL,
	TURN_FIRST,
	TURN_LAST,
};

FARMEM_PARAM(enum turn, anon, TURN_NORMAL, 0, 2, "when private memory from mmap() goes");
FARMEM_PARAM(enum turn, heap, TURN_NORMAL, 0, 2, "when the heap of brk() goes");
FARMEM_PARAM(enum turn, stack, TURN_LAST, 0, 2, "when the main thread's stack goes");
FARMEM_PARAM(enum turn, shmem, TURN_NORMAL, 0, 2, "when memfd, tmpfs and other shared memory goes");
FARMEM_PARAM(enum turn, file, TURN_NORMAL, 0, 2, "when private copies of a file's pages go");

/* An enum turn for each name. The operator fills it in, and it comes before the parameters. */
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, 256);
	__type(key, char[FARMEM_MAPPING_NAME_LEN]);
	__type(value, u8);
} names SEC(".maps");

/* The policy is not concurrent, so there is one look at a time. */
static u16 marks[FARMEM_EXTENT_PAGES];
struct farmem_mapping_info mapping;

FARMEM_FUNCTION u32 mark_of_mapping(void)
{
	const u8 *named = bpf_map_lookup_elem(&names, mapping.name);
	u32 turn = named				? *named :
		   mapping.kind == FARMEM_MAPPING_HEAP	? param_heap :
		   mapping.kind == FARMEM_MAPPING_STACK ? param_stack :
		   mapping.kind == FARMEM_MAPPING_SHMEM ? param_shmem :
		   mapping.kind == FARMEM_MAPPING_FILE	? param_file :
							  param_anon;

	if (turn == TURN_FIRST)
		return FARMEM_MARK_COLD;
	return turn == TURN_LAST ? FARMEM_MARK_KEEP : FARMEM_MARK_NONE;
}

/* Looks up the mapping that has @address, and returns its mark. */
static __always_inline u32 find_mapping(struct farmem_group *group, u32 pid, u64 address)
{
	if (!farmem_mapping_read(group, pid, address, &mapping, sizeof(mapping)))
		return mark_of_mapping();
	mapping.end = 0;
	return FARMEM_MARK_NONE;
}

static __always_inline const u16 *mark_by_mapping(struct farmem_group *group,
						  struct farmem_extent *extent)
{
	const struct farmem_bitmaps *bitmaps =
		(const void *)farmem_extent_bitmaps(extent, sizeof(*bitmaps));
	u32 mark = find_mapping(group, extent->pid, extent->address);
	const u16 *hints = farmem_marks(extent);

	/* Most extents lie in one mapping, and the ranking is quicker without marks. */
	if (!bitmaps || (!mark && mapping.end >= farmem_page_address(extent, FARMEM_EXTENT_PAGES)))
		return hints;
	farmem_for_each_page(index, bitmaps->present) {
		if (farmem_page_address(extent, index) >= mapping.end)
			mark = find_mapping(group, extent->pid, farmem_page_address(extent, index));
		marks[index] = hints && hints[index] ? hints[index] : mark;
	}
	return marks;
}

FARMEM_RANKED_POLICY("Evicts some kinds of mapping first, and others last", FARMEM_AUTO_RANKING,
		     .marks = mark_by_mapping);
