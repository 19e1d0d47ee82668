// SPDX-License-Identifier: GPL-2.0
/* The same policy, but it lets its hooks overlap. */
#define FLAGS FARMEM_CONCURRENT
#include "overlaps.bpf.c"
