/* SPDX-License-Identifier: GPL-2.0 */
/* Bringing a huge page back whole. All run under the VMA's lock or the mmap lock. */
#ifndef FARMEM_FAULT_THP_H
#define FARMEM_FAULT_THP_H

#include "fault/read.h"
#include "mm/thp.h"

bool farmem_thp_returns_whole(struct farmem_attachment *att, const struct farmem_far_page *page);
bool farmem_thp_read(struct farmem_attachment *att, const struct farmem_far_page *page,
		     enum farmem_read_purpose purpose);
void farmem_thp_arrived(struct farmem_attachment *att, const struct farmem_far_page *page,
			bool prefetched);
vm_fault_t farmem_thp_map(const struct farmem_far_page *page, struct vm_fault *vmf);

#endif
