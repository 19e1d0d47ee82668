/* SPDX-License-Identifier: GPL-2.0 */
/* The block devices that a write to a device passes through. */
#ifndef FARMEMCTL_BACKEND_STACK_H
#define FARMEMCTL_BACKEND_STACK_H

#include <limits.h>
#include <stdbool.h>
#include <sys/types.h>

#define SECTOR_BYTES 512 /* the unit of sizes in sysfs */

struct layer {
	dev_t device;
	char name[NAME_MAX + 1]; /* the kernel's, such as "loop0" */
	int dir; /* in sysfs */
	bool is_partition;
	char backing[PATH_MAX]; /* a loop device's file or device; otherwise empty */
};

/* A result other than 0 ends the walk, which returns it. */
typedef int layer_visitor(const struct layer *layer, void *context);

/* Visits @device alone. A device that has gone is not visited. */
int layer_visit(dev_t device, layer_visitor *visit, void *context);

/* Visits each device whose directory in sysfs matches the glob @pattern. */
int layer_visit_each(const char *pattern, layer_visitor *visit, void *context);

int layer_visit_partitions(dev_t disk, layer_visitor *visit, void *context);

/* Visits each device of the file system that has @path. */
int layer_visit_holders(const char *path, layer_visitor *visit, void *context);

/*
 * Visits @device and then all below it: a partition's disk, the members of a dm or md device,
 * a loop device's backing device, and the devices that hold its backing file.
 */
int stack_walk(dev_t device, layer_visitor *visit, void *context);

/* Whether the layer's name is @driver and a number. A partition's is not. */
bool layer_is(const struct layer *layer, const char *driver);

#endif
