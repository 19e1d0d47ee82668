// SPDX-License-Identifier: GPL-2.0
#include <farmem/policy.h>

FARMEM_POLICY("No hooks at all");
