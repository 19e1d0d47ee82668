// SPDX-License-Identifier: GPL-2.0
#include "mm/linux.h"
#include "mm/symbols.h"

struct bpf_map *farmem_bpf_map_get(int fd)
{
	return kcall(bpf_map_get)(fd);
}

s32 farmem_btf_find_struct(const struct btf *btf, const char *name)
{
	return kcall(btf_find_by_name_kind)(btf, name, BTF_KIND_STRUCT);
}
