// SPDX-License-Identifier: GPL-2.0
/* Calls a kfunc that no module has. */
#include <farmem/policy.h>

extern void farmem_teleport(struct farmem_group *group) __ksym;

void FARMEM_HOOK(hopeful_scan_end, struct farmem_group *group)
{
	farmem_teleport(group);
}

FARMEM_POLICY("Wants a missing kfunc", .scan_end = (void *)hopeful_scan_end);
