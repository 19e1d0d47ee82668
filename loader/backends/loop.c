// SPDX-License-Identifier: GPL-2.0
/*
 * The loop driver reports a short write as done, so a page is lost in silence if its file system
 * runs out of space. A backing file must therefore own all its blocks, and be overwritten in
 * place. The driver also claims nothing, so nothing keeps a second user off the same blocks.
 */
#include "loader/backends/loop.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/fiemap.h>
#include <linux/fs.h>
#include <linux/loop.h>
#include <linux/magic.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/vfs.h>

#include "loader/backends/stack.h"
#include "loader/base/report.h"

#define EXTENT_BATCH 256
#define ALL_LOOPS "/sys/block/loop*"

struct loop {
	const struct layer *layer;
	struct loop_info64 info;
	uint64_t start, end; /* the bytes of the backing file or device that it uses */
};

static int read_loop(const struct layer *layer, struct loop *loop)
{
	char *path __free = format_text("/dev/%s", layer->name);
	int fd __close = open(path, O_RDONLY | O_CLOEXEC);
	uint64_t sectors;

	if (fd < 0 || ioctl(fd, LOOP_GET_STATUS64, &loop->info) ||
	    read_number(layer->dir, "size", &sectors))
		return fail("cannot examine %s: %m", path);
	loop->layer = layer;
	loop->start = loop->info.lo_offset;
	loop->end = loop->start + sectors * SECTOR_BYTES;
	return 0;
}

static int refuse_file(const struct loop *loop, const char *fault)
{
	return fail("the file %s below /dev/%s %s, so far pages could be lost; use "
		    "file:PATH on a file system that is on a disk",
		    loop->layer->backing, loop->layer->name, fault);
}

/* These return NULL, or what is wrong with the file. */
static const char *file_system_fault(int fd)
{
	struct statfs fs;
	int flags;

	if (fstatfs(fd, &fs))
		return "is on a file system that cannot be examined";
	switch (fs.f_type) {
	case EXT4_SUPER_MAGIC:
	case XFS_SUPER_MAGIC:
		return NULL;
	case BTRFS_SUPER_MAGIC:
		if (!ioctl(fd, FS_IOC_GETFLAGS, &flags) && (flags & FS_NOCOW_FL))
			return NULL;
		return "is on btrfs and was not made with 'chattr +C', and each write needs new space";
	case TMPFS_MAGIC:
		return "is on tmpfs, which itself needs memory or swap";
	case FUSE_SUPER_MAGIC:
		return "is on FUSE, which cannot show that its space is allocated";
	case NFS_SUPER_MAGIC:
		return "is on NFS, which cannot show that its space is allocated";
	default:
		return "is on a file system that is not known to overwrite in place";
	}
}

/* An unwritten extent, which is what fallocate makes, is allocated like any other. */
static const char *extent_fault(const struct fiemap_extent *extent)
{
	if (extent->fe_flags & FIEMAP_EXTENT_SHARED)
		return "shares extents with a copy or a snapshot";
	if (extent->fe_flags & FIEMAP_EXTENT_ENCODED)
		return "has compressed or encoded extents";
	if (extent->fe_flags &
	    ~(FIEMAP_EXTENT_LAST | FIEMAP_EXTENT_UNWRITTEN | FIEMAP_EXTENT_MERGED))
		return "has extents without blocks of their own";
	return NULL;
}

static const char *allocation_fault(int fd, uint64_t at, uint64_t end)
{
	struct fiemap *map __free =
		allocated(calloc(1, sizeof(*map) + EXTENT_BATCH * sizeof(*map->fm_extents)));

	while (at < end) {
		uint64_t before = at;

		*map = (struct fiemap){ .fm_start = at,
					.fm_length = end - at,
					.fm_flags = FIEMAP_FLAG_SYNC,
					.fm_extent_count = EXTENT_BATCH };
		if (ioctl(fd, FS_IOC_FIEMAP, map))
			return "has extents that cannot be listed";
		for (uint32_t i = 0; i < map->fm_mapped_extents; i++) {
			const struct fiemap_extent *extent = &map->fm_extents[i];

			if (extent->fe_logical > at)
				break;
			if (extent_fault(extent))
				return extent_fault(extent);
			at = extent->fe_logical + extent->fe_length;
		}
		if (at <= before)
			return "has holes";
	}
	return NULL;
}

static int check_file(const struct loop *loop)
{
	const char *path = loop->layer->backing, *fault;
	int fd __close = open(path, O_RDONLY | O_NONBLOCK | O_CLOEXEC);
	struct stat st;

	if (fd < 0 && errno != ENOENT)
		return fail("cannot open the file %s below /dev/%s: %m", path, loop->layer->name);
	if (fd < 0 || fstat(fd, &st) || st.st_dev != loop->info.lo_device ||
	    st.st_ino != loop->info.lo_inode)
		return refuse_file(loop, "is deleted or out of sight and cannot be checked");
	fault = file_system_fault(fd) ?: allocation_fault(fd, loop->start, loop->end);
	return fault ? refuse_file(loop, fault) : 0;
}

static int check_backing_device(const struct loop *loop)
{
	int fd __close = open(loop->layer->backing, O_RDONLY | O_EXCL | O_CLOEXEC);

	if (fd < 0 && errno == EBUSY)
		return fail(
			"%s below /dev/%s is mounted or otherwise in use; choose another device",
			loop->layer->backing, loop->layer->name);
	return 0;
}

static bool overlap(const struct loop *a, const struct loop *b)
{
	if (a->start >= b->end || b->start >= a->end)
		return false;
	if (a->info.lo_rdevice)
		return a->info.lo_rdevice == b->info.lo_rdevice;
	return a->info.lo_device == b->info.lo_device && a->info.lo_inode == b->info.lo_inode;
}

/* @context is the loop whose blocks must be its own. */
static int check_rival(const struct layer *layer, void *context)
{
	const struct loop *ours = context;
	struct loop other;

	/* One that cannot be read is unbound, or is being unbound. */
	if (layer->device == ours->layer->device || !*layer->backing || read_loop(layer, &other) ||
	    !overlap(ours, &other))
		return 0;
	return fail("/dev/%s uses the same blocks as /dev/%s; remove it with "
		    "'losetup --detach /dev/%s', or choose another device",
		    layer->name, ours->layer->name, layer->name);
}

static int check_layer(const struct layer *layer, void *on_file)
{
	struct loop loop;

	if (!*layer->backing)
		return 0;
	if (read_loop(layer, &loop) || layer_visit_each(ALL_LOOPS, check_rival, &loop))
		return -1;
	if (loop.info.lo_rdevice)
		return check_backing_device(&loop);
	*(bool *)on_file = true;
	return check_file(&loop);
}

/* A loop device on top of the backend's device is a rival for the whole of it. */
static int check_top(const struct layer *layer, void *context __unused)
{
	struct loop whole = { .layer = layer, .info.lo_rdevice = layer->device, .end = UINT64_MAX };

	return layer_visit_each(ALL_LOOPS, check_rival, &whole);
}

int loops_check(dev_t device, bool *on_file)
{
	*on_file = false;
	return layer_visit(device, check_top, NULL) ?: stack_walk(device, check_layer, on_file);
}

static int note_if_buffered(const struct layer *layer, void *context __unused)
{
	uint64_t direct;

	if (!read_number(layer->dir, "loop/dio", &direct) && !direct)
		note("/dev/%s is buffered, so far pages stay in RAM as cache of %s; "
		     "run 'losetup --direct-io=on /dev/%s'",
		     layer->name, layer->backing, layer->name);
	return 0;
}

void loops_note_buffered(dev_t device)
{
	stack_walk(device, note_if_buffered, NULL);
}
