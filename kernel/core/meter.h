/* SPDX-License-Identifier: GPL-2.0 */
/*
 * A worker is in the root cgroup, since one that Linux throttled would hold page locks meanwhile.
 * So it meters its CPU time, bills that to the cgroup that it works for, which is called the payer,
 * and leaves the work of a payer that has used up its cpu.max for later.
 */
#ifndef FARMEM_METER_H
#define FARMEM_METER_H

#include "core/attachment.h"
#include "mm/bills.h"

/* Belongs to one worker. */
struct farmem_meter {
	struct farmem_attachment *att;
	struct mem_cgroup *payer; /* a reference, or NULL while nobody pays */
	u64 billed_until; /* in the worker's CPU time */
};

/**
 * farmem_meter_start() - begin to bill the current worker's time to an attached cgroup
 * @att: the attachment; a survey's observer bills nobody
 *
 * Context: Process context.
 * Return: The meter, for farmem_meter_stop(). CLASS(farmem_meter, name)(att) does both.
 */
struct farmem_meter farmem_meter_start(struct farmem_attachment *att);

/**
 * farmem_meter_stop() - bill the time that is outstanding
 * @meter: the current worker's meter
 *
 * Context: Process context.
 */
void farmem_meter_stop(struct farmem_meter *meter);

DEFINE_CLASS(farmem_meter, struct farmem_meter, farmem_meter_stop(&_T), farmem_meter_start(att),
	     struct farmem_attachment *att)

/**
 * farmem_work_for() - bill the time so far, and name the payer of the next piece of work
 * @meter: the current worker's meter
 * @payer: a cgroup that the caller holds, or NULL for work that serves the whole machine
 *
 * Context: May sleep.
 * Return: False if the work must be left, since farmem_payer_rest() is not 0.
 */
bool farmem_work_for(struct farmem_meter *meter, struct mem_cgroup *payer);

/**
 * farmem_work_for_mm() - farmem_work_for() the cgroup of a process
 * @meter: the current worker's meter
 * @mm: the process's address space
 *
 * Context: May sleep.
 * Return: The same.
 */
bool farmem_work_for_mm(struct farmem_meter *meter, struct mm_struct *mm);

/**
 * farmem_payer_rest() - tell how long workers are to leave a payer's work
 * @payer: the cgroup
 *
 * Context: Any context.
 * Return: Jiffies, up to a second's; 0 unless it or an ancestor was found over its cpu.max.
 */
unsigned long farmem_payer_rest(struct mem_cgroup *payer);

/**
 * farmem_cpu_limit() - find the least cpu.max from a cgroup up
 * @memcg: the cgroup
 *
 * Context: Any context.
 * Return: The limit, on the scale of FARMEM_ONE_CPU, or FARMEM_NO_CPU_LIMIT.
 */
unsigned int farmem_cpu_limit(struct mem_cgroup *memcg);

/**
 * farmem_meters_exit() - forget what each cgroup has paid
 *
 * Context: Module unload, or a failed load, once no worker is left.
 */
void farmem_meters_exit(void);

#endif
