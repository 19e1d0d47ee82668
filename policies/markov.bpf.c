// SPDX-License-Identifier: GPL-2.0
/*
 * Learns which fault follows which, and fetches along that chain ahead of the
 * thread. It evicts as `auto` does.
 *
 * Good: pointers that are chased in the same order again and again, on a slow backend.
 * Bad: the first pass, an order that keeps changing, and loops over more than 2 GiB.
 */
/* The stream followers would hide most of a stream's faults, and leave a chain of the rest. */
#define FARMEM_DEFAULT_PREFETCH PREFETCH_RESTORE
#include <farmem/prefetch_markov.h>
#include <farmem/rank_auto.h>

FARMEM_AUTO_POLICY("Learns the order of faults, and fetches ahead when it repeats",
		   .fault = farmem_markov_fault);
