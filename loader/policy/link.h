/* SPDX-License-Identifier: GPL-2.0 */
/* The policy and the controller that run on an attachment: their pinned links, and parameters. */
#ifndef FARMEMCTL_LINK_H
#define FARMEMCTL_LINK_H

#include "loader/policy/policy.h"

/* Makes a loaded policy the running one, in one step. After a failure the old one stays. */
int link_install(const struct policy *policy, uint64_t cgroup_id);

/* The same for the controller, of which there may be none. An ejected one still has its pin. */
int link_install_controller(const struct policy *controller, uint64_t cgroup_id);
int link_remove_controller(uint64_t cgroup_id);
bool link_has_controller(const struct farmem_status *status);

/* Due after any of those, even one that failed or was cut short: unpins what no longer runs. */
void link_tidy(uint64_t cgroup_id);

/* False if the attach that should have installed a policy was cut short. */
bool link_was_installed(const struct farmem_status *status);

/* A copy of the running policy's parameters, which may be none. */
struct live_params {
	struct params params;
	struct btf *btf;
	int map_fd;
};

/* live_params_close() is due even after a failure. */
int live_params_open(const struct farmem_status *status, struct live_params *live);
int live_params_commit(const struct live_params *live);
void live_params_close(struct live_params *live);

#endif
