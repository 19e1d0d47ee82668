/* SPDX-License-Identifier: GPL-2.0 */
/* Comparing types in BTF. A module's BTF extends the kernel's, so one @btf has both. */
#ifndef FARMEM_MM_TYPES_H
#define FARMEM_MM_TYPES_H

#include "mm/binding.h"

static inline const char *farmem_btf_name(const struct btf *btf, u32 offset)
{
	return kcall(btf_name_by_offset)(btf, offset);
}

/* Without its typedefs and qualifiers. */
static inline const struct btf_type *farmem_bare_type(const struct btf *btf, u32 id)
{
	return kcall(btf_type_skip_modifiers)(btf, id, NULL);
}

bool farmem_types_match(const struct btf *btf, u32 a, u32 b);
u32 farmem_type_field(const struct btf *btf, const struct btf_type *type, const char *name,
		      size_t *offset);
const char *farmem_enumerator(const struct btf *btf, const struct btf_type *type, int index,
			      s64 *value);

#endif
