// SPDX-License-Identifier: GPL-2.0
/*
 * farmem moves a cgroup's cold memory to a far tier and brings it back on
 * demand. docs/architecture.md is the map.
 */
#include <linux/module.h>

#include "backends/backend.h"
#include "core/attachment.h"
#include "core/control.h"
#include "core/hints.h"
#include "evict/pipeline.h"
#include "fault/frames.h"
#include "fault/read.h"
#include "hooks/kvm.h"
#include "hooks/redirect.h"
#include "hooks/symbols.h"
#include "scan/cache.h"
#include "tier/shadows.h"

struct workqueue_struct *farmem_wq;
struct workqueue_struct *farmem_evict_wq;
struct workqueue_struct *farmem_io_wq;

static void workqueues_exit(void)
{
	struct workqueue_struct *queues[] = { farmem_evict_wq, farmem_io_wq, farmem_wq };

	/* The reaper may be running still, and what it frees comes back through RCU. */
	if (farmem_wq)
		flush_workqueue(farmem_wq);
	rcu_barrier();
	for (int i = 0; i < ARRAY_SIZE(queues); i++)
		if (queues[i])
			destroy_workqueue(queues[i]);
}

static int workqueues_init(void)
{
	farmem_wq = alloc_workqueue("farmem", WQ_UNBOUND, WQ_MAX_ACTIVE);
	farmem_evict_wq = alloc_workqueue("farmem-evict", WQ_UNBOUND | WQ_MEM_RECLAIM | WQ_HIGHPRI,
					  WQ_MAX_ACTIVE);
	farmem_io_wq = alloc_workqueue("farmem-io", WQ_UNBOUND | WQ_MEM_RECLAIM, 0);
	if (farmem_wq && farmem_evict_wq && farmem_io_wq)
		return 0;
	workqueues_exit();
	return -ENOMEM;
}

/* Started in this order and stopped in reverse. The BPF core unregisters us itself. */
static const struct {
	int (*init)(void);
	void (*exit)(void);
} parts[] = {
	{ farmem_symbols_bind },
	{ farmem_kvm_init, farmem_kvm_exit },
	{ farmem_frames_init, farmem_frames_exit },
	{ farmem_reads_init, farmem_reads_exit },
	{ farmem_records_init, farmem_records_exit },
	{ farmem_pipelines_init, farmem_pipelines_exit },
	{ farmem_shadows_init, farmem_shadows_exit },
	{ .exit = farmem_cache_ages_exit },
	{ farmem_zram_init, farmem_zram_exit },
	{ farmem_disks_init, farmem_disks_exit },
	{ workqueues_init, workqueues_exit },
	{ farmem_kfuncs_register },
	{ farmem_struct_ops_register },
	{ farmem_redirect_init, farmem_redirect_exit },
	{ farmem_control_init, farmem_control_exit },
	/* Last: anyone may open it, and a load that fails is undone whoever holds the module. */
	{ farmem_hints_init, farmem_hints_exit },
};

static void stop_parts(int count)
{
	while (count--)
		if (parts[count].exit)
			parts[count].exit();
}

static int __init farmem_init(void)
{
	for (int i = 0; i < ARRAY_SIZE(parts); i++) {
		int err = parts[i].init ? parts[i].init() : 0;

		if (err) {
			stop_parts(i);
			return err;
		}
	}
	return 0;
}
module_init(farmem_init);

/* Each backend and attachment holds the module, so none is left. */
static void __exit farmem_exit(void)
{
	stop_parts(ARRAY_SIZE(parts));
}
module_exit(farmem_exit);

MODULE_DESCRIPTION("Memory offload for cgroups, programmable in BPF");
MODULE_LICENSE("GPL");
MODULE_VERSION(FARMEM_RELEASE);
