/* SPDX-License-Identifier: GPL-2.0 */
/* The devices that Linux allocates from, in the series that have one list of them for all nodes. */
#ifndef FARMEM_MM_LINUX_7_0_AVAIL_H
#define FARMEM_MM_LINUX_7_0_AVAIL_H

/* Under swap_avail_lock. */
static inline void farmem_avail_list_del(struct swap_info_struct *si)
{
	kcall(plist_del)(&si->avail_list, kdata(swap_avail_head));
}

#endif
