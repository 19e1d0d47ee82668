// SPDX-License-Identifier: GPL-2.0
/*
 * `auto`, and it follows the pointers in each page that comes back. It needs no earlier pass.
 *
 * Good: trees, and lists with work to do at each node, on a slow backend.
 * Bad: a search that takes one pointer of many, and a chain that is often cut by a local page.
 */
#include <farmem/prefetch_chase.h>
#include <farmem/rank_auto.h>

FARMEM_AUTO_POLICY("Follows the pointers in the pages that come back", .fault = farmem_chase_fault,
		   .arrived = farmem_chase_arrived);
