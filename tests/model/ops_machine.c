// SPDX-License-Identifier: GPL-2.0
/* What the supervisor does to the machine while the workers run. */
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "model.h"

#define KSM "/sys/kernel/mm/ksm"
#define FREEZE_POLLS 12000
#define POLL_US 10000

static const char *choose(const struct choices *choices, uint64_t *random)
{
	return choices->items[below(random, choices->count)];
}

void machine_prepare(void)
{
	must(write_file("/proc/sys/kernel", "core_pattern", "core"));
	must(write_file("/proc/sys/kernel", "core_uses_pid", "0"));
	must(write_file(KSM, "sleep_millisecs", "10") && write_file(KSM, "pages_to_scan", "128"));
	must(write_file(KSM, "run", "1"));
}

void machine_restore(void)
{
	must(write_file(KSM, "run", "0"));
}

bool op_move(uint64_t *random, const pid_t *pids)
{
	char pid[16];

	snprintf(pid, sizeof(pid), "%d", pids[below(random, options.processes)]);
	must(write_file(choose(&options.cgroups, random), "cgroup.procs", pid));
	return true;
}

static bool has_event(const char *cgroup, const char *event)
{
	char path[PATH_MAX], text[128] = "";
	int file;

	snprintf(path, sizeof(path), "%s/cgroup.events", cgroup);
	file = open(path, O_RDONLY | O_CLOEXEC);
	must(file >= 0 && read(file, text, sizeof(text) - 1) > 0);
	close(file);
	return strstr(text, event);
}

static void reclaim(const char *cgroup)
{
	must(write_file(cgroup, "memory.reclaim", "1M") || errno == EAGAIN);
}

/* Freezing needs every fault to finish, and eviction must go on without the frozen. */
bool op_freeze(uint64_t *random, const pid_t *pids)
{
	const char *cgroup = choose(&options.cgroups, random);

	(void)pids;
	board->freezes++;
	must(write_file(cgroup, "cgroup.freeze", "1"));
	for (int poll = 0; !has_event(cgroup, "frozen 1"); poll++) {
		if (poll == FREEZE_POLLS)
			fail("%s does not freeze", cgroup);
		usleep(POLL_US);
	}
	reclaim(cgroup);
	must(write_file(cgroup, "cgroup.freeze", "0"));
	board->freezes++;
	return has_event(cgroup, "populated 1");
}

bool op_hotplug(uint64_t *random, const pid_t *pids)
{
	long cpus = sysconf(_SC_NPROCESSORS_CONF);
	char cpu[64];

	(void)pids;
	must(cpus > 1);
	snprintf(cpu, sizeof(cpu), "/sys/devices/system/cpu/cpu%zu", 1 + below(random, cpus - 1));
	must(write_file(cpu, "online", "0"));
	usleep(below(random, 10 * POLL_US));
	must(write_file(cpu, "online", "1"));
	return true;
}

bool op_reclaim(uint64_t *random, const pid_t *pids)
{
	(void)pids;
	reclaim(choose(&options.cgroups, random));
	return true;
}

bool op_policy_swap(uint64_t *random, const pid_t *pids)
{
	const char *command = choose(&options.swap_commands, random);

	(void)pids;
	if (system(command))
		fail("'%s' failed", command);
	return true;
}
