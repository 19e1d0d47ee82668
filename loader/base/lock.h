/* SPDX-License-Identifier: GPL-2.0 */
/* Commands that change anything run one at a time. The lock dies with its process. */
#ifndef FARMEMCTL_LOCK_H
#define FARMEMCTL_LOCK_H

#define RUN_DIR "/run/farmem"

int lock_take(void);
void lock_release(void);

#endif
