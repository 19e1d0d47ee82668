/* SPDX-License-Identifier: GPL-2.0 */
/* --save: keeping the configuration in step with attach and detach. All under the lock. */
#ifndef FARMEMCTL_SAVE_H
#define FARMEMCTL_SAVE_H

#include <jansson.h>

#include "loader/cli/cli.h"
#include "loader/system/cgroup.h"

/* Before anything changes: the start of the section, or NULL if it could not be saved. */
json_t *save_prepare(const struct cgroup *cgroup, const struct args *args);

/* Completes @section from the attachment as it now is, and writes it. */
int save_commit(json_t *section, const struct farmem_status *status);

/* Whether the cgroup has a section, or a pattern attaches it; -1 if that could not be changed. */
int save_exists(const char *spec);

/* Takes its section out of every file. From a pattern, it is excepted by offload = never. */
int save_forget(const char *spec);

#endif
