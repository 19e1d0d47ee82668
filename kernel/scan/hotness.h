/* SPDX-License-Identifier: GPL-2.0 */
#ifndef FARMEM_HOTNESS_H
#define FARMEM_HOTNESS_H

#include "extent/space.h"

struct bpf_map;

/**
 * farmem_hotness_get() - look up a hotness map and check its layout
 * @fd: a file descriptor of the current process
 *
 * Context: Process context.
 * Return: A reference to the map, or an ERR_PTR(), which is -EINVAL for the wrong kind of map.
 */
struct bpf_map *farmem_hotness_get(int fd);

/**
 * farmem_hotness_bytes() - measure a hotness map
 * @map: the map
 *
 * Context: Does not sleep.
 * Return: The memory that it uses, in bytes.
 */
size_t farmem_hotness_bytes(struct bpf_map *map);

/**
 * farmem_hotness_put() - drop a reference from farmem_hotness_get()
 * @map: the map, or NULL
 *
 * Context: Process context.
 */
void farmem_hotness_put(struct bpf_map *map);

/**
 * farmem_hotness_publish() - add or update an extent's entry
 * @map: the map
 * @pid: the process
 * @address: the start of the extent
 * @hotness: the new value
 *
 * If the map is full, a new extent is left out.
 *
 * Context: A scan, under the scanner's @running mutex. Does not sleep.
 */
void farmem_hotness_publish(struct bpf_map *map, u32 pid, unsigned long address,
			    const struct farmem_hotness *hotness);

/**
 * farmem_hotness_prune() - remove the entries of processes and extents that are gone
 * @att: the attachment
 * @map: its hotness map
 *
 * Context: A scan, under the scanner's @running mutex. May sleep.
 */
void farmem_hotness_prune(struct farmem_attachment *att, struct bpf_map *map);

#endif
