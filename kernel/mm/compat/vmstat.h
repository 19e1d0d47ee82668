/* SPDX-License-Identifier: GPL-2.0 */
#ifndef FARMEM_MM_COMPAT_VMSTAT_H
#define FARMEM_MM_COMPAT_VMSTAT_H

/* The counts of pages scanned and reclaimed were events, and are now statistics of a node. */
#ifdef FARMEM_HAS_NODE_PGSCAN
#define farmem_count_reclaim(folio, item, nr) lruvec_stat_mod_folio(folio, item, nr)
#else
#define farmem_count_reclaim(folio, item, nr) farmem_count_folio_event(folio, item, nr)
#endif

#endif
