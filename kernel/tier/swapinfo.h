/* SPDX-License-Identifier: GPL-2.0 */
#ifndef FARMEM_SWAPINFO_H
#define FARMEM_SWAPINFO_H

struct sysinfo;

/**
 * farmem_swapinfo_trim() - hide the free slots that no cgroup could fill
 * @info: from si_swapinfo(); its freeswap and totalswap are lowered
 *
 * Context: Any context.
 */
void farmem_swapinfo_trim(struct sysinfo *info);

#endif
