/* SPDX-License-Identifier: GPL-2.0 */
/* What each attachment has on each swap-like backend. */
#ifndef FARMEM_CENSUS_H
#define FARMEM_CENSUS_H

#include "uapi/farmem.h"

struct farmem_attachment;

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

#endif
