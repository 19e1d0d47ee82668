/* SPDX-License-Identifier: GPL-2.0 */
#ifndef FARMEM_FRAMES_H
#define FARMEM_FRAMES_H

#include <linux/mm_types.h>
#include <linux/pagevec.h>

int farmem_frames_init(void);
void farmem_frames_exit(void);

/* The frame may hold anyone's data, until a read has wholly overwritten it. */
struct folio *farmem_frame_get(struct vm_area_struct *vma, unsigned long address, gfp_t gfp);
/* Empties a batch of uncharged folios whose counts are zero. With @recycle, faults may get them. */
void farmem_frames_put(struct folio_batch *frames, bool recycle);
unsigned long farmem_frames_cached(void);

#endif
