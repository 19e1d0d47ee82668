/* SPDX-License-Identifier: GPL-2.0 */
/* A backend's health, judged by the results of its requests. */
#ifndef FARMEM_HEALTH_H
#define FARMEM_HEALTH_H

#include <linux/workqueue.h>
#include <linux/xarray.h>

#include "backends/store.h"

struct farmem_backend;

/* Requests in flight are watched in two groups. */
enum farmem_watch {
	FARMEM_WATCH_DEVICE, /* only the device can keep these waiting */
	FARMEM_WATCH_BILLED, /* so can a cgroup's io.max */
	FARMEM_NR_WATCHES,
};

/* Times are in jiffies. Sets of troubles are FARMEM_TROUBLE() bits. */
struct farmem_monitor {
	/* Written as requests end. */
	unsigned long write_failed; /* 0 if the last write succeeded */
	unsigned long failing_since;
	int write_error;
	bool doubted; /* writes have begun to fail, and no probe has tried a read since */
	struct work_struct distrust; /* dirties pages with kept copies, once @doubted is set */
	unsigned long read_failed; /* 0 if none has */
	struct xarray lost; /* slots whose last read failed, if the store has ->probe() */

	/* Written by the tick, which runs each second. */
	struct delayed_work tick;
	unsigned int ticks;
	struct farmem_epochs {
		unsigned int now; /* 0 or 1: which count of requests in flight a new one joins */
		unsigned int ticks; /* for which the old epoch has had requests in flight */
	} epochs[FARMEM_NR_WATCHES];
	bool full;
	u32 logged;

	/* Written by the probe. */
	struct work_struct probe;
	u32 probed;
	unsigned long next_lost;
};

/**
 * farmem_health_init() - set up a new backend's monitor
 * @backend: the backend, whose monitor is zeroed
 *
 * Context: Any context, before the backend is in the table.
 */
void farmem_health_init(struct farmem_backend *backend);

/**
 * farmem_health_start() - start the tick, which checks a backend each second
 * @backend: the backend
 *
 * Context: Any context.
 */
void farmem_health_start(struct farmem_backend *backend);

/**
 * farmem_health_stop() - stop a backend's monitor for good, whether or not it was started
 * @backend: a backend with no I/O outstanding
 *
 * Context: May sleep. Waits for a running probe, which lasts as long as the device hangs.
 */
void farmem_health_stop(struct farmem_backend *backend);

/**
 * farmem_health_io_begin() - count a request as in flight
 * @io: the request, with its backend set
 *
 * Context: Any context.
 */
void farmem_health_io_begin(struct farmem_io *io);

/**
 * farmem_health_io_end() - record a request's result, and start a probe after a new failure
 * @io: a request that was passed to farmem_health_io_begin()
 * @error: 0 or a negative errno
 *
 * Context: Any context.
 */
void farmem_health_io_end(struct farmem_io *io, int error);

/**
 * farmem_health_slot_freed() - stop counting a freed slot as lost
 * @backend: the backend
 * @slot: the slot
 *
 * Context: Any context.
 */
void farmem_health_slot_freed(struct farmem_backend *backend, u32 slot);

/**
 * farmem_health_probe() - queue a trial write and read, if the store has ->probe()
 * @backend: the backend
 *
 * Context: Any context. Does not wait for the result.
 */
void farmem_health_probe(struct farmem_backend *backend);

/**
 * farmem_health_is_probing() - test whether a probe is queued or running
 * @backend: the backend
 *
 * Context: Any context.
 * Return: True if one is.
 */
bool farmem_health_is_probing(struct farmem_backend *backend);

/**
 * farmem_health_describe() - report a backend's own figures, its troubles and its health
 * @backend: the backend
 * @info: gets them; those fields must be zero at first
 *
 * Context: May sleep.
 */
void farmem_health_describe(struct farmem_backend *backend, struct farmem_backend_info *info);

/**
 * farmem_backend_is_well() - probe a backend, and wait for the result
 * @backend: the backend
 *
 * Context: Sleeps until the probe ends, the backend counts as hung, or a signal arrives.
 * Return: True if every page can be read, as far as is known. False if the wait was cut short.
 */
bool farmem_backend_is_well(struct farmem_backend *backend);

/**
 * farmem_backend_can_read() - test whether optional reads, such as prefetches, are worth trying
 * @backend: the backend
 *
 * Context: Any context. Takes no lock.
 * Return: False if a read has just failed, or the backend is unreadable or hung.
 */
bool farmem_backend_can_read(struct farmem_backend *backend);

/**
 * farmem_backend_is_unwell() - test whether new pages should go to another tier
 * @backend: the backend
 *
 * Context: Any context. Takes no lock.
 * Return: True if the last write has just failed, the last probe failed, or a request hangs.
 */
bool farmem_backend_is_unwell(struct farmem_backend *backend);

/**
 * farmem_backend_is_degraded() - test whether a backend should get only pages that must leave
 * @backend: the backend
 *
 * Context: Any context. Takes no lock.
 * Return: True if it is unwell, a read has just failed, or a part of its store is in an outage.
 */
bool farmem_backend_is_degraded(struct farmem_backend *backend);

/**
 * farmem_backend_fails_reads() - test whether a read has just failed
 * @backend: the backend
 *
 * Context: Any context. Takes no lock.
 * Return: True if one failed in the last 2 s.
 */
bool farmem_backend_fails_reads(struct farmem_backend *backend);

/**
 * farmem_backend_may_return() - test whether a backend whose writes fail is worth waiting for
 * @backend: the backend
 *
 * Context: Any context. Takes no lock.
 * Return: True if writes have been failing for under 60 s, and either the store is in an outage or
 * the probe has no result yet.
 */
bool farmem_backend_may_return(struct farmem_backend *backend);

/**
 * farmem_health_is_unreadable() - test whether a backend's kept copies must not be relied on
 * @monitor: the backend's monitor
 *
 * Context: Any context. Takes no lock.
 * Return: True if the last probe could not read, or writes have begun to fail and the probe has no
 * result yet.
 */
static inline bool farmem_health_is_unreadable(const struct farmem_monitor *monitor)
{
	/* Pairs with probe_work(), which gives its verdict before it ends the doubt. */
	return smp_load_acquire(&monitor->doubted) ||
	       READ_ONCE(monitor->probed) & FARMEM_TROUBLE(UNREADABLE);
}

/**
 * farmem_health_is_distrusting() - test whether clean pages still rely on doubtful kept copies
 * @monitor: the backend's monitor
 *
 * Context: Any context.
 * Return: True if the copies are in doubt, and the work that dirties their pages has not ended.
 */
static inline bool farmem_health_is_distrusting(struct farmem_monitor *monitor)
{
	return READ_ONCE(monitor->doubted) && work_busy(&monitor->distrust);
}

#endif
