/* SPDX-License-Identifier: GPL-2.0 */
/* An attachment as JSON. */
#ifndef FARMEMCTL_STATUS_H
#define FARMEMCTL_STATUS_H

#include <jansson.h>

#include "kernel/uapi/farmem.h"

const char *status_policy(const struct farmem_status *status);

/* Its names and figures. */
json_t *status_summarize(const struct farmem_status *status);

/* All that status shows. */
json_t *status_describe(const struct farmem_status *status, unsigned int fault_rate);
json_t *status_describe_all(unsigned int fault_rate);

/* What is missing from its directory in bpffs, or NULL. */
const char *status_pin_problem(const struct farmem_status *status);

#endif
