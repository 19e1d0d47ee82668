// SPDX-License-Identifier: GPL-2.0
/*
 * An attachment's directory in bpffs. No daemon is there to remove it when the
 * cgroup goes, so the module does. It holds the file system but not the mount,
 * and so never makes an unmount fail.
 */
#include <linux/file.h>
#include <linux/fs.h>
#include <linux/magic.h>

#include "core/attachment.h"

struct dentry *farmem_pins_get(int fd)
{
	CLASS(fd, dir)(fd);
	struct dentry *pins;

	if (fd_empty(dir))
		return ERR_PTR(-EBADF);
	pins = fd_file(dir)->f_path.dentry;
	if (pins->d_sb->s_magic != BPF_FS_MAGIC || !d_is_dir(pins) || IS_ROOT(pins))
		return ERR_PTR(-EINVAL);
	atomic_inc(&pins->d_sb->s_active);
	return dget(pins);
}

void farmem_pins_put(struct dentry *pins)
{
	struct super_block *sb;

	if (!pins)
		return;
	sb = pins->d_sb;
	dput(pins);
	deactivate_super(sb);
}

void farmem_pins_remove(struct dentry *pins)
{
	/* The walk follows parent pointers, which a rename would change under it. */
	guard(mutex)(&pins->d_sb->s_vfs_rename_mutex);
	if (simple_positive(pins))
		simple_recursive_removal(pins, NULL);
}
