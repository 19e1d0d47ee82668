/* SPDX-License-Identifier: GPL-2.0 */
#ifndef FARMEM_MM_COMPAT_FOLIO_BATCH_H
#define FARMEM_MM_COMPAT_FOLIO_BATCH_H

#ifdef FARMEM_HAS_FOLIO_BATCH_H
#include <linux/folio_batch.h>
#else
#include <linux/pagevec.h>
#endif

#endif
