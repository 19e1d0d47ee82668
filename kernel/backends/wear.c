// SPDX-License-Identifier: GPL-2.0
#include <linux/moduleparam.h>
#include <linux/timekeeping.h>

#include "backends/wear.h"

static unsigned int hour_ms = 3600 * MSEC_PER_SEC;
module_param(hour_ms, uint, 0444);
MODULE_PARM_DESC(hour_ms, "for tests: the length of an hour, as a write limit counts it");

static u64 this_hour(void)
{
	return ktime_to_ms(ktime_get_boottime()) / max(hour_ms, 1U);
}

void farmem_wear_init(struct farmem_wear *wear, unsigned long limit)
{
	wear->limit = limit;
	wear->hour = this_hour();
}

void farmem_wear_tick(struct farmem_wear *wear)
{
	for (u64 now = this_hour(); wear->hour < now;)
		wear->written_before[++wear->hour % FARMEM_WEAR_HOURS] =
			atomic_long_read(&wear->written);
	WRITE_ONCE(wear->forgiven, wear->written_before[(wear->hour + 1) % FARMEM_WEAR_HOURS]);
}
