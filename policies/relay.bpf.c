// SPDX-License-Identifier: GPL-2.0
/*
 * `auto`, and it tells an agent in user space of each fault: see farmem_agent.h.
 *
 * Good: trying out a prefetcher in any language, or one that needs files or a large model.
 * Bad: an agent hears of a fault tens of microseconds later than a hook does, or more.
 */
#include <farmem/rank_auto.h>
#include <farmem/farmem_agent.h>

/* Of struct farmem_relayed_fault. It holds 26,214 that the agent has not read. */
struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 1 << 20);
} faults SEC(".maps");

FARMEM_COUNTER(faults_not_relayed);

static __always_inline void relay_fault(struct farmem_group *group, struct farmem_fault *fault)
{
	struct farmem_relayed_fault record = { .address = fault->address,
					       .ip = fault->ip,
					       .pid = fault->pid,
					       .tid = fault->tid,
					       .flags = fault->flags };

	if (bpf_ringbuf_output(&faults, &record, sizeof(record), 0))
		farmem_count(faults_not_relayed, 1);
}

FARMEM_AUTO_POLICY("Tells an agent in user space of each fault", .fault = relay_fault);
