/* SPDX-License-Identifier: GPL-2.0 */
/* What is wrong with a backend, going by what its requests really do. */
#ifndef FARMEM_HEALTH_H
#define FARMEM_HEALTH_H

#include <linux/workqueue.h>
#include <linux/xarray.h>

#include "backends/store.h"

struct farmem_backend;

/* Times are in jiffies. Sets of troubles are FARMEM_TROUBLE() bits. */
struct farmem_monitor {
	/* Written as requests end. */
	unsigned long write_failed; /* 0 if the last write succeeded */
	unsigned long failing_since;
	int write_error;
	bool doubted; /* writes have begun to fail, and no probe has tried a read since */
	struct work_struct
		distrust; /* dirties the pages that have kept copies, as the doubt begins */
	unsigned long read_failed; /* 0 if none has */
	struct xarray lost; /* slots whose last read failed, if the store has ->probe() */

	/* Written by the tick, which runs each second. */
	struct delayed_work tick;
	unsigned int ticks;
	unsigned int epoch; /* 0 or 1: which count of requests in flight a new one joins */
	unsigned int epoch_ticks; /* that the other count has failed to reach zero for */
	bool full;
	u32 logged;

	/* Written by the probe. */
	struct work_struct probe;
	u32 probed;
	unsigned long next_lost;
};

void farmem_health_init(struct farmem_backend *backend);
void farmem_health_start(struct farmem_backend *backend);
/* Waits for a probe, which lasts as long as the device hangs. */
void farmem_health_stop(struct farmem_backend *backend);

/* Around each request. From any context. */
void farmem_health_io_begin(struct farmem_io *io);
void farmem_health_io_end(struct farmem_io *io, int error);
void farmem_health_slot_freed(struct farmem_backend *backend, u32 slot);

/* Starts a write and a read that try the device out, if the store can be probed. */
void farmem_health_probe(struct farmem_backend *backend);
bool farmem_health_is_probing(struct farmem_backend *backend);

/* May sleep. Has the store describe itself in @info, and adds the verdict. */
void farmem_health_describe(struct farmem_backend *backend, struct farmem_backend_info *info);

/* Sleeps for a probe, unless a signal comes. Whether every page can be read, as far as is known. */
bool farmem_backend_is_well(struct farmem_backend *backend);

/* These are lockless and quick. */
bool farmem_backend_can_read(struct farmem_backend *backend);
bool farmem_backend_is_unwell(struct farmem_backend *backend);
bool farmem_backend_is_degraded(struct farmem_backend *backend);
bool farmem_backend_fails_reads(struct farmem_backend *backend);
bool farmem_backend_may_return(struct farmem_backend *backend);

/* The device cannot be read, or may well not, so no page may be given up for its copy there. */
static inline bool farmem_health_is_unreadable(const struct farmem_monitor *monitor)
{
	/* Pairs with probe_work(), which gives its verdict before it ends the doubt. */
	return smp_load_acquire(&monitor->doubted) ||
	       READ_ONCE(monitor->probed) & FARMEM_TROUBLE(UNREADABLE);
}

/* Some clean pages still rely on copies that are in doubt. */
static inline bool farmem_health_is_distrusting(struct farmem_monitor *monitor)
{
	return READ_ONCE(monitor->doubted) && work_busy(&monitor->distrust);
}

#endif
