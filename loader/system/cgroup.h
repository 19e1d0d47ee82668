/* SPDX-License-Identifier: GPL-2.0 */
/* Finding a cgroup by any of its names, and whether farmem can manage it. */
#ifndef FARMEMCTL_CGROUP_H
#define FARMEMCTL_CGROUP_H

#include <limits.h>
#include <stdbool.h>
#include <stdint.h>

#include "kernel/uapi/farmem.h"

#define USUAL_CGROUP_ROOT "/sys/fs/cgroup"
#define RUN_CGROUP "farmem-run-" /* and a number: the cgroup of 'farmemctl run' */

struct cgroup {
	int fd;
	uint64_t id;
	char path[PATH_MAX]; /* with the mount point */
	const char *name; /* the end of @path, without it */
};

/* Where cgroup v2 is mounted with its memory controller. NULL after a fail(). */
const char *cgroup_root(void);

/* Whether cgroups right below the root get the memory controller. */
int cgroup_check_root(void);

/* The descriptor stays open until cgroup_close(). */
int cgroup_open(const char *spec, struct cgroup *cgroup);
void cgroup_close(struct cgroup *cgroup);

/* The id of the cgroup at @path, which is without the mount point; or 0 if there is none. */
uint64_t cgroup_id_at(const char *path);

/* Cuts a cgroup's @path, with the mount point, to its parent's. Returns false if that is the root. */
bool cgroup_go_up(char *path);

int cgroup_check_usable(const struct cgroup *cgroup);

/* Local and swapped memory together. */
uint64_t cgroup_memory(const struct cgroup *cgroup);

/* Whether there is a process in a cgroup or below it. @events is its cgroup.events, open. */
bool cgroup_is_populated(int events);

/* The status of the cgroup that @spec names; EXIT_NOT_ATTACHED if it has none. */
int cgroup_status(const char *spec, unsigned int flags, struct farmem_status *status);

#endif
