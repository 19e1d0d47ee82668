// SPDX-License-Identifier: GPL-2.0
#include "mm/internal.h"
#include "mm/kvm.h"
#include "mm/linux.h"

int farmem_mm_init(void)
{
	int err = farmem_symbols_bind() ?: farmem_kvm_init();

	if (err)
		return err;
	err = farmem_frames_init();
	if (err)
		farmem_kvm_exit();
	return err;
}

void farmem_mm_exit(void)
{
	farmem_frames_exit();
	farmem_kvm_exit();
}

struct bpf_map *farmem_bpf_map_get(int fd)
{
	return kcall(bpf_map_get)(fd);
}

s32 farmem_btf_find_struct(const struct btf *btf, const char *name)
{
	return kcall(btf_find_by_name_kind)(btf, name, BTF_KIND_STRUCT);
}
