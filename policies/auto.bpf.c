// SPDX-License-Identifier: GPL-2.0
/*
 * The default: evict the page whose next use seems furthest off, judging by the
 * gaps between its past uses and by how long it has been idle.
 * It honours the marks that programs put on their memory.
 *
 * Good: skewed popularity, scans, loops larger than memory, changes of phase.
 * Bad: a new working set that is first read as a stream is taken for a scan, and
 * read twice. On uniform access nothing beats chance, so it then looks at fewer pages.
 */
#include <farmem/rank_auto.h>

FARMEM_AUTO_POLICY("Adapts to the workload, and resists scans and loops");
