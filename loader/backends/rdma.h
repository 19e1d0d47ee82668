/* SPDX-License-Identifier: GPL-2.0 */
/* The rdma backend: a pool of farmemd servers. */
#ifndef FARMEMCTL_RDMA_H
#define FARMEMCTL_RDMA_H

#include "kernel/uapi/farmem_rdma.h"
#include "loader/backends/kind.h"

extern const struct backend_kind rdma_backend;

/* These return 0, or what fail() returned. */
int rdma_resolve(const char *text, struct farmem_rdma_address *server);
int rdma_explain(const char *server, int error);

/* These return 0 or a negative errno. */
int rdma_status(const char *backend, struct farmem_rdma_status *status);
int rdma_control(const char *backend, enum farmem_rdma_command command,
		 const struct farmem_rdma_address *server);

int rdma_extend_command(const struct args *args);
int rdma_drain_command(const struct args *args);

#endif
