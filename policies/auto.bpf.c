// SPDX-License-Identifier: GPL-2.0
/*
 * The default: evict the page that would wait longest for a hit, judging by what
 * became of other pages with a like past and the same idle time.
 * It honours the marks that programs put on their memory.
 *
 * Good: skewed popularity, scans, loops larger than memory, changes of phase.
 * Bad: a new working set that is first read as a stream is taken for a scan, and
 * read twice. On uniform access nothing beats chance, so it then looks at fewer pages.
 */
#include <farmem/rank_auto.h>

FARMEM_AUTO_POLICY("Adapts to the workload, and resists scans and loops");
