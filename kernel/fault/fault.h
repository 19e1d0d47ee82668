/* SPDX-License-Identifier: GPL-2.0 */
#ifndef FARMEM_FAULT_H
#define FARMEM_FAULT_H

#include "core/attachment.h"
#include "mm/swapin.h"

/**
 * farmem_fault() - handle a fault on a page that may be far
 * @vmf: the fault, with its PTE not mapped
 * @shared: whether it is a fault on a file of shared memory, and not on a swap entry in a PTE
 *
 * A private page is mapped. A shared page is only brought into the swap cache, and unless the
 * result is an error or a retry, the caller must let Linux handle the rest of the fault.
 *
 * Context: Under the fault's lock, which may be dropped as in any fault. Sleeps.
 * Return: The result of the fault so far.
 */
vm_fault_t farmem_fault(struct vm_fault *vmf, bool shared);

/**
 * farmem_fault_report() - tell the statistics, the page's history and the policy of a fault
 * @att: the attachment
 * @vmf: the fault
 * @page: the far page that it is for
 * @flags: the FARMEM_FAULT_* flags that @vmf and @page do not show
 *
 * Context: Under the fault's lock. May sleep.
 */
void farmem_fault_report(struct farmem_attachment *att, struct vm_fault *vmf,
			 const struct farmem_far_page *page, u32 flags);

/**
 * farmem_fault_report_arrival() - tell the policy that a fault's page has come
 * @vmf: the fault
 * @page: a private page that the fault has mapped, or a shared one that has been read
 *
 * Context: Under the fault's lock. The caller holds the page's device.
 */
void farmem_fault_report_arrival(struct vm_fault *vmf, const struct farmem_far_page *page);

/**
 * farmem_reads_init() - create the slab cache for the reads that faults make
 *
 * Context: Module load. Sleeps.
 * Return: 0 or -ENOMEM.
 */
int farmem_reads_init(void);

/**
 * farmem_reads_exit() - destroy that cache
 *
 * Context: Module unload, or a failed load. No backend is left. Sleeps.
 */
void farmem_reads_exit(void);

#endif
