// SPDX-License-Identifier: GPL-2.0
/*
 * File systems pin and list a file's blocks only for swap. So they are handed a swap area that
 * the rest of Linux never sees, and of which only the extents and the device are used.
 *
 * They drop the parts of an extent that are not whole, aligned pages of the device, and number
 * the rest from 0. Page 0 is among those, though swap keeps its header there.
 */
#include <linux/file.h>
#include <linux/magic.h>
#include <linux/pagemap.h>
#include <linux/swap.h>

#include "mm/swapfile.h"

struct farmem_swapfile {
	struct swap_info_struct area;
};

/* Others that take swap files either want the I/O to pass through them, or are untested. */
static bool is_known(const struct super_block *sb)
{
	return sb->s_magic == EXT4_SUPER_MAGIC || sb->s_magic == XFS_SUPER_MAGIC ||
	       sb->s_magic == BTRFS_SUPER_MAGIC;
}

static int check_file(struct file *file)
{
	struct inode *inode = file_inode(file);

	/* A writer also keeps the file system from being remounted read-only. */
	if (!(file->f_mode & FMODE_READ) || !(file->f_mode & FMODE_WRITE))
		return -EBADF;
	if (!S_ISREG(inode->i_mode) || !is_known(inode->i_sb) ||
	    !file->f_mapping->a_ops->swap_activate || IS_ENCRYPTED(inode) || IS_DAX(inode))
		return -EOPNOTSUPP;
	return 0;
}

/* The caller has set S_SWAPFILE, which stops new writes. Earlier ones would land on our pages. */
static int drain_writes(struct inode *inode)
{
	if (mapping_writably_mapped(inode->i_mapping))
		return -ETXTBSY;
	inode_dio_wait(inode);
	return filemap_write_and_wait(inode->i_mapping);
}

/* The flag comes first, unlike in swapon, so that no write can move a block that is listed. */
static int activate(struct file *file, struct swap_info_struct *area)
{
	struct inode *inode = file_inode(file);
	sector_t span;
	int ret;

	guard(rwsem_write)(&inode->i_rwsem);
	if (IS_SWAPFILE(inode))
		return -ETXTBSY;
	inode_set_flags(inode, S_SWAPFILE, S_SWAPFILE);
	ret = drain_writes(inode) ?: file->f_mapping->a_ops->swap_activate(area, file, &span);
	if (ret < 0)
		inode_set_flags(inode, 0, S_SWAPFILE);
	return min(ret, 0);
}

/* A file system that fails leaves the extents that it had listed by then. */
static void free_swapfile(struct farmem_swapfile *swapfile)
{
	struct swap_info_struct *area = &swapfile->area;
	struct swap_extent *extent, *next;

	rbtree_postorder_for_each_entry_safe(extent, next, &area->swap_extent_root, rb_node)
		kfree(extent);
	fput(area->swap_file);
	kfree(swapfile);
}

struct farmem_swapfile *farmem_swapfile_pin(int fd, u32 pages)
{
	struct file *file __free(fput) = fget(fd);
	int err = file ? check_file(file) : -EBADF;
	struct farmem_swapfile *swapfile;

	if (err)
		return ERR_PTR(err);
	swapfile = kzalloc(sizeof(*swapfile), GFP_KERNEL);
	if (!swapfile)
		return ERR_PTR(-ENOMEM);
	swapfile->area.swap_file = get_file(file);
	/* btrfs, and XFS for a realtime file, put another device here. */
	swapfile->area.bdev = file_inode(file)->i_sb->s_bdev;
	swapfile->area.max = pages;
	swapfile->area.pages = pages - 1;
	swapfile->area.swap_extent_root = RB_ROOT;

	err = activate(file, &swapfile->area);
	if (err) {
		free_swapfile(swapfile);
		return ERR_PTR(err);
	}
	if (swapfile->area.max < pages) {
		farmem_swapfile_unpin(swapfile);
		return ERR_PTR(-ERANGE);
	}
	return swapfile;
}

void farmem_swapfile_unpin(struct farmem_swapfile *swapfile)
{
	struct file *file = swapfile->area.swap_file;
	struct inode *inode = file_inode(file);

	if (file->f_mapping->a_ops->swap_deactivate)
		file->f_mapping->a_ops->swap_deactivate(file);
	inode_lock(inode);
	inode_set_flags(inode, 0, S_SWAPFILE);
	inode_unlock(inode);
	free_swapfile(swapfile);
}

struct block_device *farmem_swapfile_bdev(const struct farmem_swapfile *swapfile)
{
	return swapfile->area.bdev;
}

static int compare_page(const void *key, const struct rb_node *node)
{
	const struct swap_extent *extent = rb_entry(node, struct swap_extent, rb_node);
	u32 page = *(const u32 *)key;

	return page < extent->start_page ? -1 : page - extent->start_page >= extent->nr_pages;
}

/* The extents leave no gap below the pages that were asked for, and never change. */
sector_t farmem_swapfile_map(const struct farmem_swapfile *swapfile, u32 page, unsigned int *nr)
{
	struct rb_node *node = rb_find(&page, &swapfile->area.swap_extent_root, compare_page);
	const struct swap_extent *extent = rb_entry(node, struct swap_extent, rb_node);
	pgoff_t offset = page - extent->start_page;

	*nr = min_t(pgoff_t, *nr, extent->nr_pages - offset);
	return extent->start_block + offset;
}
