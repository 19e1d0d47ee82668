// SPDX-License-Identifier: GPL-2.0
/* Asks once for page (i * step) % span of a region, for each i from 1 to @pages. */
#include <farmem/policy.h>

enum way {
	WAY_NONE,
	WAY_LIST, /* after a scan, in one call */
	WAY_SINGLY, /* at a fault, with a call for each */
	WAY_RANGE, /* after a scan; @span does not count */
};

FARMEM_PARAM(enum way, way, WAY_NONE, 0, 3, "how to ask; goes back to none when that is done");
FARMEM_PARAM(u32, pid, 0, 0, 4194304, "the process");
FARMEM_PARAM(u64, address, 0, 0, 9223372036854775807, "of the region");
FARMEM_PARAM(u32, pages, 0, 0, 2048, "to ask for");
FARMEM_PARAM(u32, step, 1, 1, 4294967295, "in pages");
FARMEM_PARAM(u32, span, 1, 1, 4294967295, "in pages");
FARMEM_PARAM(u64, last, 0, 0, 9223372036854775807, "if not 0, replaces the list's last address");
FARMEM_PARAM(u32, cut, 0, 0, 7, "bytes to leave off the list's size");
FARMEM_PARAM(u32, error, 0, 0, 4095, "the result: an errno, or 0");

static u64 addresses[2048];

static __always_inline u64 address_of(u64 i)
{
	return param_address + ((i + 1) * param_step % param_span << FARMEM_PAGE_SHIFT);
}

FARMEM_FUNCTION u64 fill_list(void)
{
	farmem_for(i, param_pages)
		FARMEM_AT(addresses, i) = address_of(i);
	if (param_last)
		FARMEM_AT(addresses, param_pages - 1) = param_last;
	return param_pages * sizeof(*addresses) - param_cut;
}

s32 FARMEM_HOOK(on_init, struct farmem_group *group)
{
	return farmem_set_scan_interval(group, 100);
}

void FARMEM_HOOK(on_fault, struct farmem_group *group, struct farmem_fault *fault)
{
	if (param_way != WAY_SINGLY)
		return;
	farmem_for(i, param_pages) {
		s32 err = farmem_prefetch(group, param_pid, address_of(i), 1, 1);

		if (err)
			param_error = -err;
	}
	param_way = WAY_NONE;
}

void FARMEM_HOOK(on_scan_end, struct farmem_group *group)
{
	enum way way = param_way;
	u64 size;

	if (way != WAY_LIST && way != WAY_RANGE)
		return;
	size = farmem_opaque(fill_list());
	if (way == WAY_RANGE)
		param_error =
			-farmem_prefetch(group, param_pid, address_of(0), param_pages, param_step);
	else if (size <= sizeof(addresses))
		param_error = -farmem_prefetch_pages(group, param_pid, addresses, size);
	param_way = WAY_NONE;
}

FARMEM_POLICY("Prefetches scattered pages on request", .init = (void *)on_init,
	      .fault = (void *)on_fault, .scan_end = (void *)on_scan_end);
