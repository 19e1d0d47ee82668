/* SPDX-License-Identifier: GPL-2.0 */
/*
 * What a follower must know of a cgroup, and the module cannot tell it. A mark outlives every
 * process, and is for the cgroup's id, so a new cgroup of the same name has none. Under the lock.
 */
#ifndef FARMEMCTL_MARKS_H
#define FARMEMCTL_MARKS_H

#include <stdbool.h>
#include <stdint.h>

#define MARK_BEGUN "begun" /* a follower's attach has not finished */
#define MARK_DETACHED "detached" /* it was detached on purpose */
#define MARK_DROPPED "dropped" /* it has lost its section, and is yet to be detached */

int mark_put(uint64_t cgroup_id, const char *mark);
bool mark_exists(uint64_t cgroup_id, const char *mark);
void mark_remove(uint64_t cgroup_id, const char *mark);

/* Before a detach. It has no failure that should keep the pages far. */
void mark_detached(uint64_t cgroup_id);

void marks_clear(const char *mark);

#endif
