/* SPDX-License-Identifier: GPL-2.0 */
/* The system manager's units, as far as their names, files and cgroups tell. */
#ifndef FARMEMCTL_UNIT_H
#define FARMEMCTL_UNIT_H

#include <jansson.h>
#include <stdbool.h>

#define FOLLOWER_UNIT "farmem-follow.service"

/* Where unit files are, in systemd's order, and then NULL. */
extern const char *const unit_dirs[];

bool unit_has_suffix(const char *name);

/* foo@.service for foo@bar.service; any other name stays as it is. */
char *unit_template(const char *name);

/* Whether @name is one of the units that farmem ships. */
bool unit_is_ours(const char *name);

/*
 * The one name of a cgroup however it is written: its unit's, if it has one,
 * or else its path from the root, which begins with a slash.
 */
char *unit_or_path(const char *spec);

/* The name that the unit's cgroup has: on Debian, redis.service is redis-server.service. */
char *unit_resolve(const char *name);

/* False for a service that has no file. Other units can do without. */
bool unit_may_exist(const char *name);

/* The path of the unit's cgroup, without the mount point, or NULL. The caller frees it. */
char *unit_cgroup(const char *name);

/* Sleeps until the unit has a cgroup. */
int unit_await(const char *name);

bool systemd_is_running(void);

/* Queues a job, or with a NULL @unit runs a command of the manager's. Returns whether it did. */
bool systemctl(const char *verb, const char *unit);

#endif
