// SPDX-License-Identifier: GPL-2.0
/* A policy that sets the budget itself, and shows what it is told in its parameters. */
#include <farmem/policy.h>

FARMEM_PARAM(u64, pages, 0, 0, 9223372036854775807, "the budget");
FARMEM_PARAM(u64, stall_ns, 0, 0, 9223372036854775807, "as told");
FARMEM_PARAM(u64, read_ns, 0, 0, 9223372036854775807, "as told");
FARMEM_PARAM(u64, room, 0, 0, 9223372036854775807, "as told");

void FARMEM_HOOK(frugal_scan_end, struct farmem_group *group)
{
	farmem_set_budget(group, param_pages);
	param_stall_ns = group->stall_ns;
	param_read_ns = group->backend_read_ns;
	param_room = group->backend_room;
}

FARMEM_POLICY("Sets its own budget", .scan_end = (void *)frugal_scan_end);
