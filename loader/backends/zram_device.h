/* SPDX-License-Identifier: GPL-2.0 */
/* Linux's zram devices, on which a module of control version 1 keeps a zram backend. */
#ifndef FARMEMCTL_BACKEND_ZRAM_DEVICE_H
#define FARMEMCTL_BACKEND_ZRAM_DEVICE_H

#include "loader/backends/kind.h"

/* As the operations of struct backend_kind. */
int zram_device_create(const char *algorithm, struct farmem_backend_add *add);
void zram_device_describe(const struct farmem_backend_info *info, json_t *object);
int zram_device_retire(const struct farmem_backend_info *info);
int zram_device_sweep(void);

/* The RAM that the device takes. It may be any block backend's. */
uint64_t zram_device_memory(unsigned int number);

#endif
