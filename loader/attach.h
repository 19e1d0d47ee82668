/* SPDX-License-Identifier: GPL-2.0 */
/* What attach and run share. */
#ifndef FARMEMCTL_ATTACH_H
#define FARMEMCTL_ATTACH_H

#include "cgroup.h"
#include "cli.h"

/* Under the lock. @policy may be NULL. After a failure all is as it was. */
int attach_cgroup(const struct cgroup *cgroup, const char *policy, const struct args *args);

#endif
