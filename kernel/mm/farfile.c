// SPDX-License-Identifier: GPL-2.0
#include <linux/rcupdate_wait.h>

#include "mm/compat/inode.h"
#include "mm/farfile.h"
#include "mm/internal.h"

/* Under the lock of shmem_swaplist, for which an inode on the list waits before it is freed. */
static bool hold_file(struct inode *file)
{
	guard(spinlock)(&file->i_lock);
	if ((inode_state_read(file) & (I_FREEING | I_WILL_FREE)) ||
	    !atomic_inc_not_zero(&file->i_sb->s_active))
		return false;
	__iget(file);
	return true;
}

void farmem_far_file_put(struct inode *file)
{
	struct super_block *sb = file->i_sb;

	iput(file);
	deactivate_super(sb);
}

static struct inode *hold_next_file(struct inode *previous)
{
	struct list_head *head = kdata(shmem_swaplist), *at = head;

	/* swapoff takes a file off the list once it has nothing in swap. */
	if (previous && !list_empty(&SHMEM_I(previous)->swaplist))
		at = &SHMEM_I(previous)->swaplist;
	list_for_each_continue(at, head)
	{
		struct shmem_inode_info *info = list_entry(at, struct shmem_inode_info, swaplist);

		if (READ_ONCE(info->swapped) && hold_file(&info->vfs_inode))
			return &info->vfs_inode;
	}
	return NULL;
}

struct inode *farmem_far_file_next(struct inode *previous)
{
	struct inode *next;

	farmem_shmem_swaplist_lock();
	next = hold_next_file(previous);
	farmem_shmem_swaplist_unlock();
	if (previous)
		farmem_far_file_put(previous);
	return next;
}

/* Moves @index to the next page on a device of @type. Returns false if there is none. */
static bool skip_to_far(struct inode *file, unsigned int type, pgoff_t *index)
{
	XA_STATE(xas, &file->i_mapping->i_pages, *index);
	void *value;

	guard(rcu)();
	xas_for_each(&xas, value, ULONG_MAX) {
		if (xas_retry(&xas, value))
			continue;
		if (xa_is_value(value) && swp_type(radix_to_swp_entry(value)) == type) {
			*index = max(*index, xas.xa_index);
			return true;
		}
		if (need_resched()) {
			xas_pause(&xas);
			cond_resched_rcu();
		}
	}
	return false;
}

unsigned int farmem_far_file_find(struct inode *file, struct farmem_swapdev *dev, pgoff_t *index,
				  struct farmem_far_page *pages, unsigned int most)
{
	unsigned int type = farmem_swapdev_type(dev), nr = 0, order;
	unsigned short owner = 0;

	for (; nr < most && skip_to_far(file, type, index); ++*index) {
		swp_entry_t entry = farmem_file_far_entry(file->i_mapping, *index, &order);

		if (!entry.val || swp_type(entry) != type)
			continue;
		owner = nr ? owner : farmem_slot_memcg_id(entry);
		if (farmem_slot_memcg_id(entry) != owner)
			break;
		pages[nr++] = (struct farmem_far_page){ .address = *index << PAGE_SHIFT,
							.slot = swp_offset(entry),
							.type = type,
							.shared = true,
							.file = file };
	}
	return nr;
}
