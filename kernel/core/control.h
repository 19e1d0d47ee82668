/* SPDX-License-Identifier: GPL-2.0 */
#ifndef FARMEM_CONTROL_H
#define FARMEM_CONTROL_H

int farmem_control_init(void);
void farmem_control_exit(void);

#endif
