// SPDX-License-Identifier: GPL-2.0
/*
 * What .BTF.ext says of instructions: their source lines, and the fields that they use. The kernel's
 * Documentation/bpf/btf.rst and llvm_reloc.rst have the format.
 */
#include <bpf/btf.h>
#include <string.h>

#include "loader/sandbox/object.h"

/* The header's words: each of these is followed by a length. */
enum header_word {
	HEADER_LENGTH = 1,
	LINES_OFFSET = 4,
	FIELDS_OFFSET = 6,
};

#define RECORD_WORDS 4

enum line_word {
	LINE_FILE = 1,
	LINE_NUMBER = 3
};
enum field_word {
	FIELD_TYPE = 1,
	FIELD_ACCESS,
	FIELD_KIND
};

/* Goes through one table. Each section's records follow its name and their number. */
struct records {
	const struct object *object;
	const uint32_t *next, *end;
	uint32_t words; /* in a record */
	uint32_t left; /* in the section */
	const struct section *section;

	const uint32_t *record;
	uint32_t insn;
};

static const char *string_at(const struct object *object, uint32_t offset)
{
	return btf__name_by_offset(bpf_object__btf(object->opened), offset) ?: "";
}

static struct records open_records(const struct object *object, enum header_word table)
{
	const struct section *section = object_section(object, ".BTF.ext");
	const Elf_Data *contents = section ? section->contents : NULL;
	const uint32_t *words = contents ? contents->d_buf : NULL;
	uint64_t start, length;

	if (!words || contents->d_size < (table + 2) * sizeof(*words) ||
	    words[HEADER_LENGTH] < (table + 2) * sizeof(*words))
		return (struct records){ 0 };
	start = ((uint64_t)words[HEADER_LENGTH] + words[table]) / sizeof(*words);
	length = words[table + 1] / sizeof(*words);
	if (!length || start + length > contents->d_size / sizeof(*words))
		return (struct records){ 0 };
	return (struct records){ .object = object,
				 .next = words + start + 1,
				 .end = words + start + length,
				 .words = words[start] / sizeof(*words) };
}

static bool next_record(struct records *records)
{
	for (; !records->left && records->end - records->next >= 2; records->next += 2) {
		records->section = object_section(records->object,
						  string_at(records->object, records->next[0]));
		records->left = records->next[1];
	}
	if (records->words < RECORD_WORDS || records->end - records->next < records->words ||
	    !records->section)
		return false;
	records->record = records->next;
	records->next += records->words;
	records->left--;
	records->insn = records->section->first_insn + records->record[0] / sizeof(struct bpf_insn);
	return records->insn < records->object->nr_insns;
}

char *object_place(const struct object *object, uint32_t insn)
{
	struct records lines = open_records(object, LINES_OFFSET);
	const uint32_t *best = NULL;
	uint32_t best_insn = 0;

	while (next_record(&lines)) {
		if (lines.insn <= insn && lines.insn >= best_insn &&
		    BPF_LINE_INFO_LINE_NUM(lines.record[LINE_NUMBER])) {
			best = lines.record;
			best_insn = lines.insn;
		}
	}
	if (!best)
		return format_text("instruction %u", insn);
	return format_text("%s:%u", basename(string_at(object, best[LINE_FILE])),
			   BPF_LINE_INFO_LINE_NUM(best[LINE_NUMBER]));
}

/* Returns the offset in bytes, or -1. */
static int find_field(const struct btf *btf, const struct btf_type *type, const char *name)
{
	for (int i = 0; i < btf_vlen(type); i++)
		if (!strcmp(btf__name_by_offset(btf, btf_members(type)[i].name_off), name))
			return (int)btf_member_bit_offset(type, i) / 8;
	return -1;
}

/* "struct name___anything" stands for "struct name". */
static const struct btf_type *find_structure(const struct btf *btf, const char *name)
{
	const char *flavour = strstr(name, "___");
	char *plain __free = format_text("%.*s", flavour ? (int)(flavour - name) : INT32_MAX, name);
	int id = btf__find_by_name_kind(btf, plain, BTF_KIND_STRUCT);

	return id > 0 ? btf__type_by_id(btf, id) : NULL;
}

/* An access such as "0:3" names a structure's member 3. What is inside that is left as it is. */
static void relocate_field(struct object *object, const struct records *records,
			   const struct btf *target)
{
	const struct btf *btf = bpf_object__btf(object->opened);
	int id = btf__resolve_type(btf, records->record[FIELD_TYPE]);
	const struct btf_type *local = id > 0 ? btf__type_by_id(btf, id) : NULL, *current;
	const char *access = strchr(string_at(object, records->record[FIELD_ACCESS]), ':');
	unsigned long member = access ? strtoul(access + 1, NULL, 10) : UINT16_MAX;
	struct bpf_insn *insn = &object->insns[records->insn];
	char **missing = &object->links[records->insn].missing;
	const char *name;
	int offset;

	if (!local || !btf_is_struct(local) || member >= btf_vlen(local) || *missing)
		return;
	current = find_structure(target, string_at(object, local->name_off));
	if (!current)
		return;
	name = string_at(object, btf_members(local)[member].name_off);
	offset = find_field(target, current, name);
	if (records->record[FIELD_KIND] == BPF_CORE_FIELD_EXISTS)
		insn->imm = offset >= 0;
	if (records->record[FIELD_KIND] != BPF_CORE_FIELD_BYTE_OFFSET)
		return;
	if (offset < 0) {
		*missing = format_text("the field %s of struct %s", name,
				       string_at(object, local->name_off));
		return;
	}
	offset -= (int)btf_member_bit_offset(local, member) / 8;
	if (BPF_CLASS(insn->code) == BPF_ALU || BPF_CLASS(insn->code) == BPF_ALU64)
		insn->imm = (int32_t)((int64_t)insn->imm + offset);
	else
		insn->off = (int16_t)(insn->off + offset);
}

void object_relocate_fields(struct object *object, const struct btf *target)
{
	struct records fields = open_records(object, FIELDS_OFFSET);

	while (next_record(&fields))
		relocate_field(object, &fields, target);
}
