// SPDX-License-Identifier: GPL-2.0
#include "control/orders.h"

/* The thread that will use what is fetched in @space, or 0 if that is not known. */
static pid_t user_of(const struct farmem_space *space)
{
	return space->mm == current->mm ? task_pid_nr(current) : 0;
}

int farmem_order_range(struct farmem_attachment *att, u32 pid, struct farmem_request *request,
		       bool urgent)
{
	struct farmem_range *range = &request->range;
	int err;

	if ((!request->evict && range->pages > FARMEM_MAX_PREFETCH_PAGES) ||
	    !farmem_is_range_below(TASK_SIZE_MAX, range->address, range->pages, range->stride))
		return farmem_order_drop(att, -EINVAL);
	range->address &= PAGE_MASK;
	range->space = farmem_space_get(att, pid);
	if (!range->space)
		return farmem_order_drop(att, -ESRCH);
	range->tid = user_of(range->space);
	/* A process is about to need what it asks for itself; the rest can queue. */
	if (!request->evict && (range->tid || urgent) && range->pages <= FARMEM_MAX_URGENT_PAGES)
		err = farmem_prefetch_soon(att, range);
	else
		err = farmem_request_queue(att, request);
	farmem_space_put(range->space);
	if (err && !request->evict)
		farmem_count(att, prefetch_dropped, 1);
	return err;
}

/* Another CPU may change the list after the check. No VMA holds a bad address, so it is skipped. */
int farmem_order_list(struct farmem_attachment *att, u32 pid, const u64 *addresses, size_t size)
{
	struct farmem_space *space;
	int err;

	if (!farmem_is_list_below(TASK_SIZE_MAX, addresses, size))
		return farmem_order_drop(att, -EINVAL);
	space = farmem_space_get(att, pid);
	if (!space)
		return farmem_order_drop(att, -ESRCH);
	err = farmem_prefetch_list(att, space, user_of(space), addresses,
				   size / sizeof(*addresses));
	farmem_space_put(space);
	if (err)
		farmem_count(att, prefetch_dropped, 1);
	return err;
}
