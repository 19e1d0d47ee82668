// SPDX-License-Identifier: GPL-2.0
#include "loader/backends/health.h"

#include "loader/base/report.h"
#include "loader/system/control.h"

/* The module takes up to 7 s to call a request hung. */
#define PROBE_MS 10000

#define TROUBLE_TEXT(name, health, text) text,
static const char *const reasons[] = { FARMEM_TROUBLES(TROUBLE_TEXT) };

#define MEND_DEVICE "see the kernel's log, and mend the device"
#define MEND_OR_GROW "see the kernel's log, and mend the device, or give it more room"
#define MEND_SERVER "'farmemctl backend list' says why; start farmemd there, or mend the network"

static const char *const remedies[FARMEM_NR_TROUBLES] = {
	[FARMEM_TROUBLE_GONE] = "bring it back, or attach its cgroups to another --backend",
	[FARMEM_TROUBLE_UNREADABLE] = MEND_DEVICE,
	[FARMEM_TROUBLE_HUNG] = "see whether its device is suspended or its network is down",
	[FARMEM_TROUBLE_LOST_PAGES] =
		"restart the processes that had them, which the kernel's log names as they fault",
	[FARMEM_TROUBLE_PAGES_AWAY] = MEND_SERVER,
	[FARMEM_TROUBLE_FULL] =
		"give its cgroups a further or a larger --backend, and cap each one's share with memory.swap.max",
	[FARMEM_TROUBLE_WRITE_LIMIT] =
		"wait for its writes to be a day old, add a tier after it, or make it again with a higher --write-limit",
	[FARMEM_TROUBLE_WRITES_FAIL] = MEND_OR_GROW,
	[FARMEM_TROUBLE_SERVER_AWAY] = MEND_SERVER,
	[FARMEM_TROUBLE_FEW_COPIES] =
		"wait for the rebuild, or give it room with 'farmemctl backend extend'",
};

const char *health_name(const struct farmem_backend_info *info)
{
	if (!info->active)
		return "off";
	if (info->health == FARMEM_HEALTH_OK)
		return "ok";
	return info->health == FARMEM_HEALTH_DEGRADED ? "degraded" : "down";
}

/* -1 for none. A module of control version 1 gives its verdict and no trouble. */
static int worst_trouble(const struct farmem_backend_info *info)
{
	return __builtin_ffs((int)info->troubles) - 1;
}

const char *health_reason(const struct farmem_backend_info *info)
{
	if (!info->active)
		return "is off, after a swapoff or a 'backend add' that was cut short";
	if (worst_trouble(info) >= 0)
		return reasons[worst_trouble(info)];
	return info->health == FARMEM_HEALTH_OK ? NULL : "lacks a server, a device or some pages";
}

const char *health_remedy(const struct farmem_backend_info *info)
{
	if (!info->active)
		return "repeat 'farmemctl attach' for one of its cgroups, or its 'backend add'";
	return worst_trouble(info) >= 0 ? remedies[worst_trouble(info)] :
					  "see 'farmemctl backend list' and the kernel's log";
}

bool health_refuses_pages(struct farmem_backend_info *info)
{
	info->troubles &= FARMEM_TROUBLES_UNREACHABLE | FARMEM_TROUBLE(FULL) |
			  FARMEM_TROUBLE(WRITE_LIMIT) | FARMEM_TROUBLE(WRITES_FAIL);
	return !info->active || info->troubles;
}

void health_probe(struct farmem_backend_info *info)
{
	uint64_t deadline = now_ms() + PROBE_MS;
	unsigned int flags = FARMEM_INFO_PROBE;

	progress_begin("Trying the backend out", NULL, NULL);
	while (control_refresh_backend(info, flags) && info->probing &&
	       !(info->troubles & FARMEM_TROUBLE(HUNG)) && pause_until(deadline))
		flags = 0;
	progress_end();
}
