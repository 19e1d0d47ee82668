// SPDX-License-Identifier: GPL-2.0
#include "core/attachment.h"

struct workqueue_struct *farmem_wq;
struct workqueue_struct *farmem_evict_wq;
struct workqueue_struct *farmem_io_wq;

void farmem_workqueues_exit(void)
{
	struct workqueue_struct *queues[] = { farmem_evict_wq, farmem_io_wq, farmem_wq };

	/* The reaper may still be running, and it frees through RCU callbacks. */
	if (farmem_wq)
		flush_workqueue(farmem_wq);
	rcu_barrier();
	for (int i = 0; i < ARRAY_SIZE(queues); i++)
		if (queues[i])
			destroy_workqueue(queues[i]);
}

int farmem_workqueues_init(void)
{
	farmem_wq = alloc_workqueue("farmem", WQ_UNBOUND, WQ_MAX_ACTIVE);
	farmem_evict_wq =
		alloc_workqueue("farmem-evict", WQ_UNBOUND | WQ_MEM_RECLAIM, WQ_MAX_ACTIVE);
	farmem_io_wq = alloc_workqueue("farmem-io", WQ_UNBOUND | WQ_MEM_RECLAIM, 0);
	if (farmem_wq && farmem_evict_wq && farmem_io_wq)
		return 0;
	farmem_workqueues_exit();
	return -ENOMEM;
}
