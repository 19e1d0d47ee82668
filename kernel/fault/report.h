/* SPDX-License-Identifier: GPL-2.0 */
#ifndef FARMEM_REPORT_H
#define FARMEM_REPORT_H

#include "core/attachment.h"
#include "mm/swapin.h"

void farmem_fault_report(struct farmem_attachment *att, struct vm_fault *vmf,
			 const struct farmem_far_page *page, u32 flags);

#endif
