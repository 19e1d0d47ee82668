// SPDX-License-Identifier: GPL-2.0
#include "mm/types.h"

static bool same_name(const struct btf *btf, u32 a, u32 b)
{
	return !strcmp(farmem_btf_name(btf, a), farmem_btf_name(btf, b));
}

/* Returns the name of an enum's enumerator number @index. */
const char *farmem_enumerator(const struct btf *btf, const struct btf_type *type, int index,
			      s64 *value)
{
	if (btf_is_enum64(type)) {
		*value = btf_enum64_value(&btf_enum64(type)[index]);
		return farmem_btf_name(btf, btf_enum64(type)[index].name_off);
	}
	*value = btf_enum(type)[index].val;
	if (!btf_type_kflag(type))
		*value = (u32)*value;
	return farmem_btf_name(btf, btf_enum(type)[index].name_off);
}

static bool same_enumerators(const struct btf *btf, const struct btf_type *a,
			     const struct btf_type *b)
{
	s64 a_value, b_value;

	for (int i = 0; i < btf_vlen(a); i++)
		if (strcmp(farmem_enumerator(btf, a, i, &a_value),
			   farmem_enumerator(btf, b, i, &b_value)) ||
		    a_value != b_value)
			return false;
	return true;
}

static bool same_fields(const struct btf *btf, const struct btf_type *a, const struct btf_type *b)
{
	for (int i = 0; i < btf_vlen(a); i++)
		if (!same_name(btf, btf_members(a)[i].name_off, btf_members(b)[i].name_off) ||
		    btf_member_bit_offset(a, i) != btf_member_bit_offset(b, i) ||
		    btf_member_bitfield_size(a, i) != btf_member_bitfield_size(b, i) ||
		    !farmem_types_match(btf, btf_members(a)[i].type, btf_members(b)[i].type))
			return false;
	return true;
}

static bool same_parameters(const struct btf *btf, const struct btf_type *a,
			    const struct btf_type *b)
{
	for (int i = 0; i < btf_vlen(a); i++)
		if (!farmem_types_match(btf, btf_params(a)[i].type, btf_params(b)[i].type))
			return false;
	return true;
}

static bool is_tagged(const struct btf_type *type)
{
	return type->name_off && (btf_is_composite(type) || btf_kind(type) == BTF_KIND_FWD);
}

/* A structure behind a pointer goes by its tag, which may be all that one side knows of it. */
static bool same_target(const struct btf *btf, u32 a_id, u32 b_id)
{
	const struct btf_type *a = farmem_bare_type(btf, a_id), *b = farmem_bare_type(btf, b_id);

	if (is_tagged(a) && is_tagged(b))
		return same_name(btf, a->name_off, b->name_off);
	return farmem_types_match(btf, a_id, b_id);
}

bool farmem_types_match(const struct btf *btf, u32 a_id, u32 b_id)
{
	const struct btf_type *a = farmem_bare_type(btf, a_id), *b = farmem_bare_type(btf, b_id);

	if (a == b)
		return true;
	if (btf_kind(a) != btf_kind(b) || btf_vlen(a) != btf_vlen(b) ||
	    !same_name(btf, a->name_off, b->name_off))
		return false;
	switch (btf_kind(a)) {
	case BTF_KIND_INT:
		return a->size == b->size;
	case BTF_KIND_PTR:
		return same_target(btf, a->type, b->type);
	case BTF_KIND_ARRAY:
		return btf_array(a)->nelems == btf_array(b)->nelems &&
		       farmem_types_match(btf, btf_array(a)->type, btf_array(b)->type);
	case BTF_KIND_STRUCT:
	case BTF_KIND_UNION:
		return a->size == b->size && same_fields(btf, a, b);
	case BTF_KIND_ENUM:
	case BTF_KIND_ENUM64:
		return a->size == b->size && same_enumerators(btf, a, b);
	case BTF_KIND_FUNC_PROTO:
		return farmem_types_match(btf, a->type, b->type) && same_parameters(btf, a, b);
	default:
		return false;
	}
}

/* Returns the type of a structure's field, which may be in a nameless member, or 0 for none. */
u32 farmem_type_field(const struct btf *btf, const struct btf_type *type, const char *name,
		      size_t *offset)
{
	for (int i = 0; btf_is_composite(type) && i < btf_vlen(type); i++) {
		const struct btf_member *member = &btf_members(type)[i];
		size_t within = 0;
		u32 id = 0;

		if (!member->name_off)
			id = farmem_type_field(btf, farmem_bare_type(btf, member->type), name,
					       &within);
		else if (!strcmp(farmem_btf_name(btf, member->name_off), name))
			id = member->type;
		if (id) {
			*offset = btf_member_bit_offset(type, i) / BITS_PER_BYTE + within;
			return id;
		}
	}
	return 0;
}
