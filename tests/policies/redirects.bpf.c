// SPDX-License-Identifier: GPL-2.0
#include <farmem/policy.h>

void FARMEM_HOOK(redirects, struct farmem_group *group, struct farmem_fault *fault)
{
	fault->address = 0;
}

FARMEM_POLICY("Moves a fault", .fault = (void *)redirects);
