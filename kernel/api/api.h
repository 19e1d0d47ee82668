/* SPDX-License-Identifier: GPL-2.0 */
/* The ways in from user space and from BPF programs. */
#ifndef FARMEM_API_H
#define FARMEM_API_H

int farmem_device_init(void);
void farmem_device_exit(void);
int farmem_hints_device_init(void);
void farmem_hints_device_exit(void);
int farmem_struct_ops_register(void);
int farmem_kfuncs_register(void);

#endif
