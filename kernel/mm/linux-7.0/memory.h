/* SPDX-License-Identifier: GPL-2.0 */
/* What is particular to the memory management, other than swap, of Linux 7.0. */
#ifndef FARMEM_MM_LINUX_7_0_MEMORY_H
#define FARMEM_MM_LINUX_7_0_MEMORY_H

#define FARMEM_MEMORY_REDIRECTED(X)

#define FARMEM_MEMORY_WATCHED(X)

#define FARMEM_MEMORY_CALLED(X)

#define FARMEM_MEMORY_DATA(X)

#define FARMEM_MEMORY_CHECKS(X)

FARMEM_DECLARE(MEMORY)

#endif
