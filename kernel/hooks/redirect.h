/* SPDX-License-Identifier: GPL-2.0 */
#ifndef FARMEM_REDIRECT_H
#define FARMEM_REDIRECT_H

int farmem_redirect_init(void);
void farmem_redirect_exit(void);

#endif
