/* SPDX-License-Identifier: GPL-2.0 */
#ifndef FARMEM_HOTNESS_H
#define FARMEM_HOTNESS_H

#include "extent/space.h"

struct bpf_map;

struct bpf_map *farmem_hotness_get(int fd);
size_t farmem_hotness_bytes(struct bpf_map *map);
void farmem_hotness_put(struct bpf_map *map);
void farmem_hotness_publish(struct bpf_map *map, u32 pid, unsigned long address,
			    const struct farmem_hotness *hotness);
void farmem_hotness_prune(struct farmem_attachment *att, struct bpf_map *map);

#endif
