// SPDX-License-Identifier: GPL-2.0
#include <linux/cache.h>
#include <linux/moduleparam.h>

#include "core/switches.h"

struct farmem_switches farmem_switches __read_mostly = {
	.batching = true,
	.direct_io = true,
	.frame_caches = true,
	.pipelining = true,
	.shadows = true,
};

#define SWITCH(name, text)                                          \
	module_param_named(name, farmem_switches.name, bool, 0444); \
	MODULE_PARM_DESC(name, "for benchmarks: 0 " text)

SWITCH(batching, "evicts 32 pages at a time, as Linux does");
SWITCH(direct_io, "reaches zram and RAM disks through the block layer");
SWITCH(frame_caches, "frees each evicted frame");
SWITCH(pipelining, "finishes each batch before the next");
SWITCH(shadows, "writes clean pages again");
