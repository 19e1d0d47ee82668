/* SPDX-License-Identifier: GPL-2.0 */
#ifndef FARMEM_SWAPINFO_H
#define FARMEM_SWAPINFO_H

struct sysinfo;

/* Takes the slots that no cgroup could fill out of what si_swapinfo() has put in @info. */
void farmem_swapinfo_trim(struct sysinfo *info);

#endif
