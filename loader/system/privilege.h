/* SPDX-License-Identifier: GPL-2.0 */
/* Capabilities: which are needed, and giving up the rest. */
#ifndef FARMEMCTL_PRIVILEGE_H
#define FARMEMCTL_PRIVILEGE_H

#include <stdbool.h>
#include <sys/capability.h>

/* How much of the machine a command touches, which decides its capabilities. */
enum access {
	ACCESS_NONE,
	ACCESS_OPTIONAL, /* it does without what is missing */
	ACCESS_READ,
	ACCESS_CHANGE, /* runs under the lock */
	ACCESS_SET_UP, /* as above, and may load modules */
};

/* Fails by naming the capability and what it is needed for. */
int privilege_require(cap_value_t capability, const char *purpose);

/* Drops what such a command cannot need, and fails if it lacks what it always needs. */
int privilege_limit(enum access access, bool takes_program);

/* For good: no program that this process or its children run gets any back as root. */
int privilege_renounce(void);

#endif
