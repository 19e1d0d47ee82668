// SPDX-License-Identifier: GPL-2.0
/*
 * An attachment's directory in bpffs. No daemon is there to remove it when the
 * cgroup goes, so the module does. It holds the file system but not the mount,
 * and so never makes an unmount fail.
 */
#include <linux/file.h>
#include <linux/fs.h>
#include <linux/magic.h>

#include "control/life.h"

struct dentry *farmem_bpffs_get(int fd)
{
	CLASS(fd, file)(fd);
	struct dentry *dir;

	if (fd_empty(file))
		return ERR_PTR(-EBADF);
	dir = fd_file(file)->f_path.dentry;
	if (dir->d_sb->s_magic != BPF_FS_MAGIC || !d_is_dir(dir) || IS_ROOT(dir))
		return ERR_PTR(-EINVAL);
	atomic_inc(&dir->d_sb->s_active);
	return dget(dir);
}

void farmem_bpffs_put(struct dentry *dir)
{
	struct super_block *sb;

	if (IS_ERR_OR_NULL(dir))
		return;
	sb = dir->d_sb;
	dput(dir);
	deactivate_super(sb);
}

void farmem_bpffs_remove(struct dentry *dir)
{
	/* The removal follows parent pointers, which a rename would change under it. */
	guard(mutex)(&dir->d_sb->s_vfs_rename_mutex);
	if (simple_positive(dir))
		simple_recursive_removal(dir, NULL);
}
