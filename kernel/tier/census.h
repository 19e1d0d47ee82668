/* SPDX-License-Identifier: GPL-2.0 */
/* What each attachment has on each swap-like backend. */
#ifndef FARMEM_CENSUS_H
#define FARMEM_CENSUS_H

#include "uapi/farmem.h"

struct farmem_attachment;

/*
 * Sleeps. Fills in a share for each backend, by its index. Unless asked to be @exact, it may give
 * the figures of a census that is a few times as old as it took to make.
 */
int farmem_census_read(struct farmem_attachment *att, struct farmem_share *shares, bool exact);

#endif
