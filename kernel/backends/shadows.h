/* SPDX-License-Identifier: GPL-2.0 */
#ifndef FARMEM_SHADOWS_H
#define FARMEM_SHADOWS_H

#include <linux/mm_types.h>

int farmem_shadows_init(void);
void farmem_shadows_exit(void);

void farmem_shadow_keep(struct folio *near, struct folio *shadow);
struct folio *farmem_shadow_take(struct folio *near, int nid);

unsigned long farmem_shadows_on(int nid);
unsigned long farmem_shadows_drop(int nid, unsigned long pages);

#endif
