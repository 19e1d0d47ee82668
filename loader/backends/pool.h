/* SPDX-License-Identifier: GPL-2.0 */
/* A backend that is a pool of farmemd servers. */
#ifndef FARMEMCTL_POOL_H
#define FARMEMCTL_POOL_H

#include "kernel/uapi/farmem_rdma.h"
#include "loader/backends/kind.h"

extern const struct backend_kind rdma_backend;
extern const struct backend_kind tcp_backend;

/* These return 0, or what fail() returned. */
int pool_resolve(const char *text, struct farmem_rdma_address *server);
int pool_explain(enum farmem_store_kind kind, const char *server, int error);

/* These return 0 or a negative errno. */
int pool_status(const char *backend, struct farmem_rdma_status *status);
int pool_control(const char *backend, enum farmem_rdma_command command,
		 const struct farmem_rdma_address *server);

int pool_extend_command(const struct args *args);
int pool_drain_command(const struct args *args);

#endif
