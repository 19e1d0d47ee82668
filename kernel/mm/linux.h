/* SPDX-License-Identifier: GPL-2.0 */
/* Binding the module to the running kernel, and what else of Linux it needs beside memory. */
#ifndef FARMEM_MM_LINUX_H
#define FARMEM_MM_LINUX_H

#include <linux/btf.h>

/**
 * farmem_symbols_bind() - check and bind the unexported functions, before all else in mm/
 *
 * Context: Module load.
 * Return: 0, or a negative errno, whose cause has been logged if the kernel does not fit.
 */
int farmem_symbols_bind(void);

/**
 * farmem_bpf_map_get() - get a BPF map by the calling process's descriptor
 * @fd: the descriptor
 *
 * Context: Process context.
 * Return: A reference, for bpf_map_put(), or an ERR_PTR().
 */
struct bpf_map *farmem_bpf_map_get(int fd);

/**
 * farmem_btf_find_struct() - find a structure in BTF
 * @btf: the BTF
 * @name: the structure's tag
 *
 * Context: Any context.
 * Return: Its type id, or -ENOENT.
 */
s32 farmem_btf_find_struct(const struct btf *btf, const char *name);

#endif
