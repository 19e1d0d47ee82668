/* SPDX-License-Identifier: GPL-2.0 */
/* The ways in from user space and from BPF programs. */
#ifndef FARMEM_API_H
#define FARMEM_API_H

#include <linux/compiler_types.h>

/**
 * farmem_device_init() - create /dev/farmem
 *
 * Context: Module load. Sleeps.
 * Return: 0, or the error of misc_register().
 */
int farmem_device_init(void);

/**
 * farmem_device_exit() - remove /dev/farmem
 *
 * Context: Module unload, or a failed load. Sleeps.
 */
void farmem_device_exit(void);

/**
 * farmem_agent_order() - serve the ioctl FARMEM_ORDER
 * @argument: the caller's struct farmem_order
 *
 * Context: The agent's thread. May sleep.
 * Return: 0, or the negative of an error that bpf/farmem_agent.h lists.
 */
int farmem_agent_order(const void __user *argument);

/**
 * farmem_hints_device_init() - create /dev/farmem-hints
 *
 * Context: Module load, as its last step. Sleeps.
 * Return: 0, or the error of misc_register().
 */
int farmem_hints_device_init(void);

/**
 * farmem_hints_device_exit() - remove /dev/farmem-hints and free all hints
 *
 * Context: Module unload. Sleeps.
 */
void farmem_hints_device_exit(void);

/**
 * farmem_struct_ops_register() - register struct farmem_ops as a BPF struct_ops
 *
 * The BPF core unregisters it when the module goes.
 *
 * Context: Module load. Sleeps.
 * Return: 0, or the BPF core's error.
 */
int farmem_struct_ops_register(void);

/**
 * farmem_kfuncs_register() - make the kfuncs available to struct_ops programs
 *
 * The BPF core unregisters them when the module goes.
 *
 * Context: Module load. Sleeps.
 * Return: 0, or the BPF core's error.
 */
int farmem_kfuncs_register(void);

#endif
