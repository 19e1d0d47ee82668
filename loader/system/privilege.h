/* SPDX-License-Identifier: GPL-2.0 */
/* Capabilities: which are needed, and giving up the rest. */
#ifndef FARMEMCTL_PRIVILEGE_H
#define FARMEMCTL_PRIVILEGE_H

#include <sys/capability.h>

#include "loader/cli/cli.h"

/* Fails by naming the capability and what it is needed for. */
int privilege_require(cap_value_t capability, const char *purpose);

/* Drops what @command cannot need, and fails if it lacks what it always needs. */
int privilege_limit(const struct command *command);

/* For good: no program that this process or its children run gets any back as root. */
int privilege_renounce(void);

#endif
