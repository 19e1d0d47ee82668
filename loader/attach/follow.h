/* SPDX-License-Identifier: GPL-2.0 */
/* Attaching cgroups as they appear, by the configuration that is in force. All under the lock. */
#ifndef FARMEMCTL_FOLLOW_H
#define FARMEMCTL_FOLLOW_H

#include <jansson.h>
#include <stdbool.h>
#include <stdint.h>

/* Whether the cgroup is attached, and not by a follower that was cut short. */
bool follow_is_done(uint64_t cgroup_id);

/*
 * @path is without the mount point. Returns 1 if the backend cannot be made yet: a server may be
 * slower to boot than its clients.
 */
int follow_cgroup(const json_t *applied, const json_t *section, const char *path);

/* follower.c. The follower, which ends when the configuration leaves it nothing to follow. */
int follower_run(void);

/* Starts it in the background, unless it is running. */
int follower_start(void);

/* These two need no lock. The first asks the configuration that is in force. */
bool follower_is_needed(void);
bool follower_is_running(void);

#endif
