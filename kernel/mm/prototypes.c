// SPDX-License-Identifier: GPL-2.0
/*
 * Nothing versions an unexported function, and a stable update may change one.
 * So the prototypes that the module was compiled with, which its own BTF
 * records, are compared with those in the running kernel's.
 */
#include "mm/symbols.h"

#define MEMBER(f) typeof(f) *f;
struct farmem_prototypes {
	FARMEM_ALL(REDIRECTED, MEMBER)
	FARMEM_ALL(WATCHED, MEMBER)
	FARMEM_ALL(CALLED, MEMBER)
};

/* Keeps the type in the module's BTF. */
static struct farmem_prototypes *const anchor __used;

static bool same_type(const struct btf *btf, u32 a_id, u32 b_id);

static bool same_prototype(const struct btf *btf, const struct btf_type *a,
			   const struct btf_type *b)
{
	if (btf_vlen(a) != btf_vlen(b))
		return false;
	for (int i = 0; i < btf_vlen(a); i++)
		if (!same_type(btf, btf_params(a)[i].type, btf_params(b)[i].type))
			return false;
	return same_type(btf, a->type, b->type);
}

/* Structures go by name: their layout comes from the headers, which vermagic ties down. */
static bool same_type(const struct btf *btf, u32 a_id, u32 b_id)
{
	const struct btf_type *a = kcall(btf_type_skip_modifiers)(btf, a_id, NULL);
	const struct btf_type *b = kcall(btf_type_skip_modifiers)(btf, b_id, NULL);

	if (btf_type_is_ptr(a) || btf_type_is_ptr(b))
		return btf_kind(a) == btf_kind(b) && same_type(btf, a->type, b->type);
	if (btf_type_is_func_proto(a) || btf_type_is_func_proto(b))
		return btf_kind(a) == btf_kind(b) && same_prototype(btf, a, b);
	if (btf_kind(a) == BTF_KIND_UNKN || btf_kind(b) == BTF_KIND_UNKN)
		return a == b;
	return !strcmp(kcall(btf_name_by_offset)(btf, a->name_off),
		       kcall(btf_name_by_offset)(btf, b->name_off));
}

/* The module's BTF extends the kernel's, so one handle serves for both. */
static int check_member(const struct btf *btf, const struct btf_member *member)
{
	const char *name = kcall(btf_name_by_offset)(btf, member->name_off);
	s32 function = kcall(btf_find_by_name_kind)(btf, name, BTF_KIND_FUNC);
	const struct btf_type *pointer = btf_type_by_id(btf, member->type);

	if (function > 0 && same_type(btf, btf_type_by_id(btf, function)->type, pointer->type))
		return 0;
	pr_err("%s() is missing or has another prototype in this kernel: update farmem\n", name);
	return -ENOEXEC;
}

int farmem_prototypes_check(void)
{
	const struct btf_type *table;
	struct btf *btf;
	int err = 0;
	s32 id;

	id = kcall(bpf_find_btf_id)("farmem_prototypes", BTF_KIND_STRUCT, &btf);
	if (id < 0) {
		pr_err("the module has no BTF: install pahole and build it again\n");
		return -ENOEXEC;
	}
	table = btf_type_by_id(btf, id);
	for (int i = 0; !err && i < btf_vlen(table); i++)
		err = check_member(btf, &btf_type_member(table)[i]);
	kcall(btf_put)(btf);
	return err;
}

/* Finds a field of @size bytes in a structure that is private to a part of the kernel. */
int farmem_field_find(const char *structure, const char *field, size_t size, size_t *offset)
{
	const struct btf_member *member;
	int err = -ENOEXEC;
	struct btf *btf;
	s32 id = kcall(bpf_find_btf_id)(structure, BTF_KIND_STRUCT, &btf);
	int i;

	if (id >= 0) {
		for_each_member(i, btf_type_by_id(btf, id), member) {
			if (strcmp(kcall(btf_name_by_offset)(btf, member->name_off), field) ||
			    kcall(btf_type_skip_modifiers)(btf, member->type, NULL)->size != size)
				continue;
			*offset = __btf_member_bit_offset(btf_type_by_id(btf, id), member) / 8;
			err = 0;
		}
		kcall(btf_put)(btf);
	}
	if (err)
		pr_err("struct %s has no field %s in this kernel: update farmem\n", structure,
		       field);
	return err;
}
