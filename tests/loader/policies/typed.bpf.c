// SPDX-License-Identifier: GPL-2.0
/* A parameter of each type, and two whose effect a test can see. */
#include <farmem/policy.h>

enum shade {
	SHADE_DARK_RED,
	SHADE_DARK_BLUE = 5,
	SHADE_LIGHT
};

FARMEM_PARAM(bool, drain, false, 0, 1, "evict every page at each scan");
FARMEM_PARAM(bool, refuse, false, 0, 1, "fail in init");
FARMEM_PARAM(s32, offset, -3, -10, 10, "signed: a colon is allowed here");
FARMEM_PARAM(u32, count, 7, 1, 4294967295, "unsigned");
FARMEM_PARAM(u64, wide, 5000000000, 0, 18446744073709551615, "64 bits");
FARMEM_PARAM(enum shade, shade, SHADE_DARK_BLUE, 0, 6, "an enum");

s32 FARMEM_HOOK(typed_init, struct farmem_group *group)
{
	return param_refuse ? -1 : 0;
}

void FARMEM_HOOK(typed_scan, struct farmem_group *group, struct farmem_extent *extent)
{
	if (param_drain)
		farmem_evict(group, extent->pid, extent->address, FARMEM_EXTENT_PAGES);
}

FARMEM_POLICY("Has a parameter of each type", .init = (void *)typed_init,
	      .scan = (void *)typed_scan);
