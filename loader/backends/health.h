/* SPDX-License-Identifier: GPL-2.0 */
/* A backend's health in words, and what to do about it. */
#ifndef FARMEMCTL_HEALTH_H
#define FARMEMCTL_HEALTH_H

#include <stdbool.h>

#include "kernel/uapi/farmem.h"

/* ok, degraded, down or off. */
const char *health_name(const struct farmem_backend_info *info);

/* Words to follow the backend's name, such as "is full", or NULL if it is ok. */
const char *health_reason(const struct farmem_backend_info *info);
const char *health_remedy(const struct farmem_backend_info *info);

/* Leaves in @info only what keeps pages from going to the backend. Returns whether anything does. */
bool health_refuses_pages(struct farmem_backend_info *info);

/* Has the module try the device out, and refreshes @info. A device that hangs takes some seconds. */
void health_probe(struct farmem_backend_info *info);

#endif
