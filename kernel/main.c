// SPDX-License-Identifier: GPL-2.0
/*
 * farmem moves a cgroup's cold memory to a far tier and brings it back on
 * demand. docs/architecture.md is the map.
 */
#include <linux/module.h>

#include "api/api.h"
#include "backends/backend.h"
#include "backends/shadows.h"
#include "core/meter.h"
#include "evict/pipeline.h"
#include "extent/walk.h"
#include "fault/fault.h"
#include "hooks/redirect.h"
#include "mm/frames.h"
#include "mm/guest.h"
#include "mm/linux.h"
#include "scan/scanner.h"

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
	{ farmem_walks_init, farmem_walks_exit },
	{ farmem_pipelines_init, farmem_pipelines_exit },
	{ farmem_shadows_init, farmem_shadows_exit },
	{ .exit = farmem_sweep_exit },
	{ .exit = farmem_meters_exit },
	{ farmem_zram_init, farmem_zram_exit },
	{ farmem_disks_init, farmem_disks_exit },
	{ farmem_workqueues_init, farmem_workqueues_exit },
	{ farmem_kfuncs_register },
	{ farmem_struct_ops_register },
	{ farmem_redirect_init, farmem_redirect_exit },
	{ .exit = farmem_shadow_signs_exit },
	{ farmem_device_init, farmem_device_exit },
	/* Last: anyone may open it, and a load that fails is undone whoever holds the module. */
	{ farmem_hints_device_init, farmem_hints_device_exit },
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
