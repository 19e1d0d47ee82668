/* SPDX-License-Identifier: GPL-2.0 */
/* Bringing far pages in: one for a fault, or a run of them ahead of use. */
#ifndef FARMEM_READ_H
#define FARMEM_READ_H

#include <linux/swap.h>

#define FARMEM_FETCH_PAGES 64

struct farmem_attachment;
struct farmem_demand_read;
struct farmem_space;

struct farmem_fetch {
	unsigned long address;
	unsigned int pages; /* at most FARMEM_FETCH_PAGES */
	s32 stride;
	bool recall; /* for a detach: past the budget, and through an outage */
};

static inline void farmem_fetch_skip(struct farmem_fetch *fetch)
{
	fetch->address += (long)fetch->stride * PAGE_SIZE;
	fetch->pages--;
}

static inline bool farmem_vma_has(const struct vm_area_struct *vma, unsigned long address)
{
	return address >= vma->vm_start && address < vma->vm_end;
}

int farmem_reads_init(void);
void farmem_reads_exit(void);

bool farmem_write_keeps_slot(struct swap_info_struct *si, struct vm_fault *vmf);
struct farmem_demand_read *farmem_read_begin(struct farmem_attachment *att,
					     struct swap_info_struct *si, struct vm_fault *vmf);
void farmem_read_end(struct farmem_demand_read *read);

int farmem_fetch(struct farmem_attachment *att, struct farmem_space *space,
		 struct vm_area_struct *vma, struct farmem_fetch *fetch);

#endif
