/* SPDX-License-Identifier: GPL-2.0 */
/* The loop devices in a block backend's stack. */
#ifndef FARMEMCTL_BACKEND_LOOP_H
#define FARMEMCTL_BACKEND_LOOP_H

#include <stdbool.h>
#include <sys/types.h>

/*
 * Fails if a loop device at, below or on top of @device could lose pages. Sets @on_file if one
 * writes to a file, in which a discard would punch a hole.
 */
int loops_check(dev_t device, bool *on_file);

/* Tells the user of each loop device that works through the page cache. */
void loops_note_buffered(dev_t device);

#endif
