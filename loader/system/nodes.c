// SPDX-License-Identifier: GPL-2.0
#include "loader/system/nodes.h"

#include <fcntl.h>
#include <glob.h>
#include <string.h>

#include "loader/base/report.h"
#include "loader/system/cgroup.h"

#define NODE "/sys/devices/system/node/node"
#define BALANCING "/proc/sys/kernel/numa_balancing"
#define DEMOTION "/sys/kernel/mm/numa/demotion_enabled"

static bool read_node_file(uint64_t node, const char *name, char *line, size_t size)
{
	char *path __free = format_text(NODE "%llu/%s", (unsigned long long)node, name);

	return !read_line(AT_FDCWD, path, line, size);
}

uint64_t node_memory(uint64_t node)
{
	static const char key[] = "MemTotal:";
	char line[128];
	const char *figure =
		read_node_file(node, "meminfo", line, sizeof(line)) ? strstr(line, key) : NULL;

	return figure ? strtoull(figure + strlen(key), NULL, 10) * 1024 : 0;
}

bool node_is_far(uint64_t node)
{
	char cpus[16];

	return node_memory(node) && read_node_file(node, "cpulist", cpus, sizeof(cpus)) && !*cpus;
}

char *far_nodes(void)
{
	char *list = NULL;
	uint64_t node;
	glob_t found;

	if (glob(NODE "[0-9]*", 0, NULL, &found))
		return NULL;
	for (size_t i = 0; i < found.gl_pathc; i++) {
		const char *number = found.gl_pathv[i] + strlen(NODE);

		if (parse_number(number, &node) && node_is_far(node))
			list_append(&list, number);
	}
	globfree(&found);
	return list;
}

/* @list is such as "0-2,5". */
static bool list_has_node(char *list, int node)
{
	do {
		long first = strtol(list, &list, 10);
		long last = *list == '-' ? strtol(list + 1, &list, 10) : first;

		if (first <= node && node <= last)
			return true;
	} while (*list++ == ',');
	return false;
}

/* A cgroup without the cpuset controller has no such file, and follows its parent. */
static bool cpuset_bars(const char *cgroup, int node)
{
	char *path __free = format_text("%s/cpuset.mems.effective", cgroup);
	char list[4096];

	return !read_line(AT_FDCWD, path, list, sizeof(list)) && *list &&
	       !list_has_node(list, node);
}

char *node_barred_by(int node, const char *cgroup)
{
	char *path __free = format_text("%s", cgroup);
	size_t len = 0;

	do {
		if (cpuset_bars(path, node))
			len = strlen(path);
	} while (cgroup_go_up(path));
	return len ? format_text("%.*s", (int)len, cgroup) : NULL;
}

int nodes_check_unmanaged(void)
{
	char *nodes __free = far_nodes();
	uint64_t balancing = 0;
	char demotion[16] = "";
	bool demotes;

	read_number(AT_FDCWD, BALANCING, &balancing);
	read_line(AT_FDCWD, DEMOTION, demotion, sizeof(demotion));
	demotes = !strcmp(demotion, "true");
	if (!nodes || (!balancing && !demotes))
		return 0;
	return fail("Linux's %s%s%s would fight a backend on node %s; write 0 to %s%s%s",
		    balancing ? "NUMA balancing" : "", balancing && demotes ? " and " : "",
		    demotes ? "demotion" : "", nodes, balancing ? BALANCING : "",
		    balancing && demotes ? " and " : "", demotes ? DEMOTION : "");
}
