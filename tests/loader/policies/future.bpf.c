// SPDX-License-Identifier: GPL-2.0
/* As if compiled against the headers of a later release. */
#include <farmem/policy.h>

#undef FARMEM_ABI_VERSION
#define FARMEM_ABI_VERSION 99

FARMEM_POLICY("Is for a later ABI");
