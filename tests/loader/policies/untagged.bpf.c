// SPDX-License-Identifier: GPL-2.0
/* Has a parameter without a range. */
#include <farmem/policy.h>

volatile u32 param_loose SEC(".data.params") = 1;

FARMEM_POLICY("Has a bad parameter");
