/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The maps of an attachment's policy and controller. Each has a directory of pins, named after
 * its struct_ops map, which is filled before it starts. A symlink leads to the running one's.
 */
#ifndef FARMEMCTL_MAPS_H
#define FARMEMCTL_MAPS_H

#include "loader/policy/policy.h"

/* Before loading: has @policy share those maps of the running one that match its own. */
int maps_keep(const struct policy *policy, uint64_t cgroup_id);

/* After loading. @id is that of the policy's struct_ops map. */
int maps_pin(const struct policy *policy, uint64_t cgroup_id, __u32 id);

/* Points the symlink at the maps of @running_id, which may be 0, and unpins all others. */
void maps_publish(uint64_t cgroup_id, bool of_controller, __u32 running_id);

/* An object of keys and values: what the running one has declared with FARMEM_COUNTER. */
json_t *maps_counters(uint64_t cgroup_id, bool of_controller);

/* Returns 0, or -1 with errno set. */
int map_info(int fd, struct bpf_map_info *info);

#endif
