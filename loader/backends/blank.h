/* SPDX-License-Identifier: GPL-2.0 */
/* A backend's device is blank: it has no signature, and the kernel has no partitions for it. */
#ifndef FARMEMCTL_BACKEND_BLANK_H
#define FARMEMCTL_BACKEND_BLANK_H

#include <sys/types.h>

/* @fd is the device, opened exclusively, and for blank_make() also for writing. */
int blank_check(int fd, const char *path, dev_t device);
int blank_make(int fd, const char *path, dev_t device);

#endif
