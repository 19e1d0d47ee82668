/* SPDX-License-Identifier: GPL-2.0 */
#ifndef FARMEM_FAULT_H
#define FARMEM_FAULT_H

#include <linux/mm.h>

/* do_swap_page(), for an entry that may be far, and with the PTE not mapped. */
vm_fault_t farmem_fault(struct vm_fault *vmf);
vm_fault_t farmem_shared_fault(struct vm_fault *vmf);

/* report.c */

struct farmem_attachment;

void farmem_fault_report(struct farmem_attachment *att, struct vm_fault *vmf, u32 flags);

#endif
