/* SPDX-License-Identifier: GPL-2.0 */
/* The one key of --set that is the attachment's, and so holds under any policy. */
#ifndef FARMEMCTL_GRANULARITY_H
#define FARMEMCTL_GRANULARITY_H

#include "kernel/uapi/farmem.h"

#define GRANULARITY_KEY "granularity"

const char *granularity_name(enum farmem_granularity granularity);

/* Returns 1 if @setting, which is KEY=VALUE, gives the granularity; 0 if not; -1 if badly. */
int granularity_parse(const char *setting, enum farmem_granularity *granularity);

#endif
