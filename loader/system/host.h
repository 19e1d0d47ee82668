/* SPDX-License-Identifier: GPL-2.0 */
/* The kernel and its modules. Each check fails with a cause and a remedy. */
#ifndef FARMEMCTL_HOST_H
#define FARMEMCTL_HOST_H

#include <stdbool.h>
#include <stdint.h>

#define RDMA_MODULE "farmem_rdma"

/* A series of Linux, as a number that can be compared. */
#define SERIES(major, minor) ((major) << 16 | (minor))

unsigned int host_series(void);

int host_check_kernel(void);
int host_check_kernel_btf(void);

/* Of a loaded farmem. */
int host_check_module_btf(void);

bool module_is_loaded(const char *name);

/* Whether it is loaded, or installed and built for the running kernel. */
int module_check(const char *name);
int module_load(const char *name);

/* A line of /proc/meminfo, such as "MemTotal", in bytes. */
uint64_t host_memory(const char *key);

#endif
