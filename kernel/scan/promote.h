/* SPDX-License-Identifier: GPL-2.0 */
/* Bringing pages from the node to near memory. */
#ifndef FARMEM_PROMOTE_H
#define FARMEM_PROMOTE_H

#include "extent/space.h"

void farmem_promote(struct farmem_attachment *att, struct farmem_space *space,
		    unsigned long address, unsigned long *pages);
int farmem_promote_all(struct farmem_attachment *att, struct farmem_space *space);

#endif
