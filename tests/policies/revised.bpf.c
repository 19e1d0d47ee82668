// SPDX-License-Identifier: GPL-2.0
/* toolbox, with a ring of another size, a value of another layout, and a program that is no hook. */
#define REVISED
#include "toolbox.bpf.c"
