/* SPDX-License-Identifier: GPL-2.0 */
#ifndef FARMEM_FAULT_H
#define FARMEM_FAULT_H

#include <linux/mm.h>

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

#endif
