// SPDX-License-Identifier: GPL-2.0
/* A NUMA node without CPUs. It has no store, no slots and no disk: its pages stay mapped. */
#include <linux/nodemask.h>

#include "backends/backend.h"
#include "backends/shadows.h"
#include "core/attachment.h"
#include "mm/frames.h"

static DECLARE_BITMAP(claimed, MAX_NUMNODES);

int farmem_node_claim(const void *config, size_t config_size)
{
	const struct farmem_node_config *wanted = config;

	if (config_size != sizeof(*wanted))
		return -EINVAL;
	if (wanted->node >= MAX_NUMNODES || !node_state(wanted->node, N_MEMORY) ||
	    node_state(wanted->node, N_CPU))
		return -ENODEV;
	return test_and_set_bit(wanted->node, claimed) ? -EBUSY : wanted->node;
}

void farmem_node_release(int nid)
{
	farmem_shadows_drop(nid, ULONG_MAX);
	clear_bit(nid, claimed);
}

/* The pages that all attachments have on the node, not counting shadow frames. */
static long used_pages(int nid)
{
	struct farmem_attachment *att;
	unsigned long id;
	long used = 0;

	guard(rcu)();
	xa_for_each(&farmem_attachments, id, att)
		if (farmem_node_of(att) == nid)
			used += READ_ONCE(att->node.usage);
	return used;
}

long farmem_node_room_on(int nid, long capacity)
{
	return min_t(long, capacity - used_pages(nid),
		     farmem_frames_free_on(nid) + farmem_shadows_on(nid));
}

void farmem_node_describe(int nid, struct farmem_backend_info *info)
{
	info->active = true;
	info->troubles = node_state(nid, N_MEMORY) ? 0 : FARMEM_TROUBLE(GONE);
	info->shadow_bytes = (u64)farmem_shadows_on(nid) << PAGE_SHIFT;
	info->used_bytes = ((u64)used_pages(nid) << PAGE_SHIFT) + info->shadow_bytes;
}
