/* SPDX-License-Identifier: GPL-2.0 */
#ifndef FARMEM_REDIRECT_H
#define FARMEM_REDIRECT_H

/**
 * farmem_redirect_init() - install every ftrace redirect and observer
 *
 * Context: Module load. Sleeps. Linux may enter the module before this returns.
 * Return: 0, or a negative errno with nothing left installed.
 */
int farmem_redirect_init(void);

/**
 * farmem_redirect_exit() - remove the redirects, and wait until no thread is inside one
 *
 * Context: Module unload, or a failed load. Sleeps.
 */
void farmem_redirect_exit(void);

#endif
