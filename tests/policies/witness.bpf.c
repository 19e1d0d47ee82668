// SPDX-License-Identifier: GPL-2.0
/* Counts what its hooks are shown, in parameters that `farmemctl status` prints. */
#include <farmem/policy.h>

#define COUNT(name, what) FARMEM_PARAM(u64, name, 0, 0, 9223372036854775807, what)
#define count(name, n) __sync_fetch_and_add((u64 *)&param_##name, n)

FARMEM_PARAM(u64, start, 0, 0, 9223372036854775807, "of the guest's virtual range to watch");
FARMEM_PARAM(u64, size, 0, 0, 9223372036854775807, "of that range");
COUNT(shared, "faults on shared memory");
COUNT(remembered, "those that found the state that an earlier one left");
COUNT(huge, "faults that read a whole huge page");
COUNT(vcpu, "faults of a vCPU");
COUNT(inside, "those in the range, from the guest's user mode");
COUNT(mistranslated, "those whose guest address does not lead to the page");
COUNT(untranslated, "those whose guest page tables were out of reach a moment later");
COUNT(roots, "changes of address space among those in the range");
COUNT(strays, "translations and guest prefetches that worked where they must not");

static u64 last_root;

static __always_inline void watch_guest(struct farmem_group *group, struct farmem_fault *fault)
{
	u64 root = fault->guest_root, address = fault->guest_address, host;

	count(vcpu, 1);
	if (farmem_guest_translate(group, root, 1ULL << 63) ||
	    farmem_guest_translate(group, ~0ULL, address) ||
	    !farmem_guest_prefetch(group, root, address, FARMEM_MAX_GUEST_PREFETCH_PAGES + 1, 1))
		count(strays, 1);
	host = address ? farmem_guest_translate(group, root, address) : fault->address;
	if (!host)
		count(untranslated, 1);
	else if ((host ^ fault->address) >> FARMEM_PAGE_SHIFT)
		count(mistranslated, 1);
	if (address - param_start >= param_size || (s64)fault->guest_ip <= 0)
		return;
	count(inside, 1);
	count(roots, root != last_root);
	last_root = root;
}

void FARMEM_HOOK(witness_fault, struct farmem_group *group, struct farmem_fault *fault)
{
	if (fault->flags & FARMEM_FAULT_SHARED) {
		count(shared, 1);
		count(remembered, fault->state && fault->state != fault->pid);
		fault->state = fault->pid;
	}
	if (fault->flags & FARMEM_FAULT_HUGE)
		count(huge, 1);
	if (fault->flags & FARMEM_FAULT_VCPU)
		watch_guest(group, fault);
}

void FARMEM_HOOK(witness_scan_end, struct farmem_group *group)
{
	if (farmem_guest_translate(group, last_root, param_start) ||
	    !farmem_guest_prefetch(group, last_root, param_start, 1, 1))
		count(strays, 1);
}

FARMEM_POLICY("Counts faults by kind", .fault = (void *)witness_fault,
	      .scan_end = (void *)witness_scan_end);
