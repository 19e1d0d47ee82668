// SPDX-License-Identifier: GPL-2.0
/* A controller that wants everything gone, all the time. */
#include <farmem/policy.h>

void FARMEM_HOOK(greedy_control, struct farmem_group *group, struct farmem_service *service)
{
	for (int kind = 0; kind < FARMEM_NR_KINDS; kind++)
		farmem_service_set_budget(service, kind, 0);
}

void FARMEM_HOOK(greedy_missed, struct farmem_group *group, struct farmem_service *service,
		 struct farmem_fault *fault)
{
	u64 *misses = farmem_service_state(service, sizeof(*misses));

	if (misses && ++*misses % 64 == 0)
		farmem_prefetch(group, fault->pid, fault->address, 16, 1);
}

FARMEM_POLICY("Keeps nothing", .control = (void *)greedy_control, .missed = (void *)greedy_missed);
