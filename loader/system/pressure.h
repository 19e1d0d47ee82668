/* SPDX-License-Identifier: GPL-2.0 */
/* Pressure is the share of time in which a cgroup stalls on memory. It is kept in millionths. */
#ifndef FARMEMCTL_PRESSURE_H
#define FARMEMCTL_PRESSURE_H

#include <jansson.h>

#include "loader/system/cgroup.h"

/* A percentage, or "off" for 0. Returns NULL, or else what is wrong with @text. */
const char *pressure_parse(const char *text, unsigned int *ppm);

/* Text that reads back the same, for the caller to free. */
char *pressure_text(unsigned int ppm);

json_t *pressure_percent(unsigned int ppm);

/* Whether Linux measures it for the cgroup. */
int pressure_check(const struct cgroup *cgroup);

/* Adds the pressure, its target and the controller to an attachment's @object. */
void pressure_describe(const struct farmem_status *status, json_t *object);

#endif
