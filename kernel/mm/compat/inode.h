/* SPDX-License-Identifier: GPL-2.0 */
#ifndef FARMEM_MM_COMPAT_INODE_H
#define FARMEM_MM_COMPAT_INODE_H

#include <linux/fs.h>

#ifndef FARMEM_HAS_INODE_STATE_READ
#define inode_state_read(inode) ((inode)->i_state)
#endif

#endif
