/* SPDX-License-Identifier: GPL-2.0 */
/* What is particular to the swap code of Linux 7.3. */
#ifndef FARMEM_MM_LINUX_7_3_SWAP_H
#define FARMEM_MM_LINUX_7_3_SWAP_H

#define FARMEM_SWAP_REDIRECTED(X)

#define FARMEM_SWAP_WATCHED(X)

#define FARMEM_SWAP_CALLED(X)

#define FARMEM_SWAP_DATA(X)

#define FARMEM_SWAP_CHECKS(X)

FARMEM_DECLARE(SWAP)

#endif
