/* SPDX-License-Identifier: GPL-2.0 */
/* What keeps an attachment's pages local: the answer to "why is it not offloading?". */
#ifndef FARMEMCTL_OBSTACLE_H
#define FARMEMCTL_OBSTACLE_H

#include <stdint.h>

#include "kernel/uapi/farmem.h"

struct obstacle {
	char *cause; /* names the file, process or backend; NULL if nothing is in the way */
	const char *remedy;
};

/*
 * Returns how much of the private and shared memory could leave, however hot it is.
 * @obstacle->cause is the caller's to free.
 */
uint64_t obstacle_find(const struct farmem_status *status, struct obstacle *obstacle);

#endif
