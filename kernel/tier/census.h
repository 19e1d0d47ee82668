/* SPDX-License-Identifier: GPL-2.0 */
/* What each attachment has on each swap-like backend, and how much more could go there. */
#ifndef FARMEM_CENSUS_H
#define FARMEM_CENSUS_H

#include "uapi/farmem.h"

struct farmem_attachment;
struct sysinfo;

/**
 * farmem_census_read() - report what an attachment has on each swap-like backend
 * @att: the attachment
 * @shares: gets FARMEM_MAX_BACKENDS entries, by backend index
 * @exact: count afresh, even if the last census is recent
 *
 * Context: May sleep. Takes census_lock.
 * Return: 0, or -EINTR if a signal interrupts the wait for the lock.
 */
int farmem_census_read(struct farmem_attachment *att, struct farmem_share *shares, bool exact);

/**
 * farmem_swapinfo_trim() - hide the free slots that no cgroup could fill
 * @info: from si_swapinfo(); its freeswap and totalswap are lowered
 *
 * Context: Any context.
 */
void farmem_swapinfo_trim(struct sysinfo *info);

#endif
