/* SPDX-License-Identifier: GPL-2.0 */
/* Carrying out one section of the configuration, and reporting such steps. */
#ifndef FARMEMCTL_APPLY_H
#define FARMEMCTL_APPLY_H

#include <jansson.h>

int apply_backend(const json_t *section);
int apply_cgroup(const json_t *section, const char *spec);

int add_step(json_t *steps, const char *name, int err, const char *outcome);
int report_steps(json_t *steps);

#endif
