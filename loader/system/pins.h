/* SPDX-License-Identifier: GPL-2.0 */
/* An attachment's directory in bpffs, which keeps its BPF objects alive after we exit. */
#ifndef FARMEMCTL_PINS_H
#define FARMEMCTL_PINS_H

#include <stdbool.h>
#include <stdint.h>

#define BPFFS "/sys/fs/bpf"
#define PIN_ROOT BPFFS "/farmem"
#define PIN_REMEDY "repeat 'farmemctl attach' for the cgroup"

/* With "" for @name, the directory. The result is the caller's to free. */
char *pin_path(uint64_t cgroup_id, const char *name);

bool pins_mounted(void);

/* Mounts bpffs if need be. Returns a descriptor of the directory. */
int pins_create(uint64_t cgroup_id);

/* Under the lock: removes the directories of cgroups that are not attached. */
void pins_sweep(void);

/* Replaces any pin of that name. */
int pin_put(uint64_t cgroup_id, const char *name, int fd);

/* Returns a descriptor, or a negative errno. */
int pin_get(uint64_t cgroup_id, const char *name);

bool pin_exists(uint64_t cgroup_id, const char *name);
void pin_remove(uint64_t cgroup_id, const char *name);

int pins_make_directory(uint64_t cgroup_id, const char *name);

/* Makes @name a symlink to @target in one step, or removes it for NULL. */
void pin_point(uint64_t cgroup_id, const char *name, const char *target);

/* Removes the pins, and the directories of pins, whose names start with @prefix, except @keep. */
void pins_prune(uint64_t cgroup_id, const char *prefix, const char *keep);

#endif
