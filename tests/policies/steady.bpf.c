// SPDX-License-Identifier: GPL-2.0
/* A controller that keeps 6 MiB of each service mapped, and gives up on a target of 50%. */
#include <farmem/policy.h>

#define PAGES (6 << 20 >> FARMEM_PAGE_SHIFT)

void FARMEM_HOOK(steady_control, struct farmem_group *group, struct farmem_service *service)
{
	struct farmem_memory memory;

	if (service->target_ppm == 500000)
		farmem_give_up(group, "asked to give up");
	if (!farmem_service_read(service, FARMEM_NR_KINDS, &memory, sizeof(memory)) ||
	    !farmem_service_set_budget(service, FARMEM_NR_KINDS, 0) ||
	    farmem_service_state(service, FARMEM_SERVICE_STATE_BYTES + 1))
		farmem_give_up(group, "the module took what is out of range");
	farmem_service_set_budget(service, FARMEM_KIND_MAPPED, PAGES);
}

FARMEM_POLICY("Keeps 6 MiB of each service", .control = (void *)steady_control);
