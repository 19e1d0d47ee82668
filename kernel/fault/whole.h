/* SPDX-License-Identifier: GPL-2.0 */
/* Bringing a huge page back whole. All run under the VMA's lock or the mmap lock. */
#ifndef FARMEM_WHOLE_H
#define FARMEM_WHOLE_H

#include <linux/swap.h>

struct farmem_attachment;

/* A far page that may come back with its huge page. */
struct farmem_whole {
	struct vm_area_struct *vma;
	unsigned long address;
	swp_entry_t first; /* of the huge page's slots */
	bool shared;
};

enum farmem_whole_reason {
	FARMEM_WHOLE_FAULT,
	FARMEM_WHOLE_PREFETCH,
	FARMEM_WHOLE_RECALL,
};

bool farmem_whole_find(struct farmem_attachment *att, struct farmem_whole *whole,
		       swp_entry_t entry);
bool farmem_whole_read(struct farmem_attachment *att, const struct farmem_whole *whole,
		       enum farmem_whole_reason reason);
void farmem_whole_arrived(struct farmem_attachment *att, struct vm_area_struct *vma,
			  unsigned long address, bool prefetched);
vm_fault_t farmem_whole_map(struct vm_fault *vmf, swp_entry_t entry);

#endif
