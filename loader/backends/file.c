// SPDX-License-Identifier: GPL-2.0
/*
 * A backend on a file that farmemctl makes, and deletes afterwards. The file is always a new one,
 * as an old one may have gained holes or a snapshot. It gets its name only once it is complete.
 */
#include <errno.h>
#include <fcntl.h>
#include <libgen.h>
#include <linux/fiemap.h>
#include <linux/fs.h>
#include <linux/magic.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/param.h>
#include <sys/stat.h>
#include <sys/vfs.h>
#include <sys/xattr.h>

#include "loader/backends/kind.h"
#include "loader/backends/loop.h"
#include "loader/backends/stack.h"
#include "loader/backends/tables.h"
#include "loader/base/lock.h"
#include "loader/base/report.h"
#include "loader/system/control.h"
#include "loader/system/host.h"

/* Only root can set an attribute of this class, so nobody else can have a file deleted by it. */
#define MARK "trusted.farmem"
/* A symlink to the file that no backend holds yet, or any more, in case this command is killed. */
#define JOURNAL RUN_DIR "/file"
#define ELSEWHERE "choose a path on ext4, XFS or btrfs"
#define MIB (1ULL << 20)

struct place {
	const char *path;
	const char *directory;
	struct statfs fs;
	bool taken; /* by a file that is to be replaced */
	uint64_t room; /* free bytes, with those of that file */
};

static const char *path_of(const struct farmem_backend_info *info)
{
	return info->spec + strlen("file:");
}

static bool is_ours(const char *path)
{
	return lgetxattr(path, MARK, NULL, 0) >= 0;
}

static int write_journal(const char *path)
{
	unlink(JOURNAL);
	return symlink(path, JOURNAL) ? fail("cannot write " JOURNAL ": %m") : 0;
}

static int file_sweep(void)
{
	char path[FARMEM_SPEC_LEN] = "";
	bool deleted = false;

	if (readlink(JOURNAL, path, sizeof(path) - 1) < 0)
		return 0;
	if (is_ours(path)) {
		deleted = !unlink(path);
		/* EPERM is for a file that the module holds. */
		if (!deleted && errno != EPERM)
			note("cannot delete %s: %m", path);
	}
	unlink(JOURNAL);
	return deleted;
}

static int check_file_system(struct place *place)
{
	if (statfs(place->directory, &place->fs))
		return fail("cannot use the directory %s: %m; make it, or mount its file system",
			    place->directory);
	place->room = place->fs.f_bavail * place->fs.f_bsize;
	switch (place->fs.f_type) {
	case EXT4_SUPER_MAGIC:
	case XFS_SUPER_MAGIC:
	case BTRFS_SUPER_MAGIC:
		return 0;
	case TMPFS_MAGIC:
		return fail("%s is on tmpfs, which itself needs memory or swap; " ELSEWHERE,
			    place->directory);
	default:
		return fail("%s is on a file system that is not known to keep a file's blocks in "
			    "place; " ELSEWHERE,
			    place->directory);
	}
}

static int check_unused(const char *path, const struct stat *st)
{
	struct stat other;

	for_each_backend(info)
		if (info.kind == FARMEM_STORE_FILE && !stat(path_of(&info), &other) &&
		    other.st_dev == st->st_dev && other.st_ino == st->st_ino)
			return fail("%s is in use by the backend '%s'; choose another path", path,
				    info.name);
	return 0;
}

static int check_old_file(struct place *place, bool force)
{
	const char *path = place->path;
	struct stat st;

	if (lstat(path, &st))
		return errno == ENOENT ? 0 : fail("cannot use %s: %m; choose another path", path);
	if (!S_ISREG(st.st_mode))
		return fail("%s is not a regular file; choose another path", path);
	if (check_unused(path, &st))
		return -1;
	if (!force && !is_ours(path))
		return fail(
			"%s exists, and farmem did not make it; choose another path, or delete it "
			"with 'rm %s' or, on the command line, with --force",
			path, path);
	place->taken = true;
	place->room += (uint64_t)st.st_blocks * SECTOR_BYTES;
	return 0;
}

static int check_device(const struct layer *layer, void *context __unused)
{
	bool on_file;

	return loops_check(layer->device, &on_file);
}

static int check_devices(const struct place *place)
{
	return layer_visit_holders(place->directory, check_device, NULL);
}

static int choose_size(const struct place *place, struct farmem_backend_add *add)
{
	uint64_t memory = host_memory("MemTotal");
	uint64_t offered = MIN(memory, place->room / 2) / MIB * MIB;

	if (tables_check(TABLES_CHECKSUMS, add->size_bytes))
		return -1;
	if (!add->size_bytes)
		add->size_bytes = tables_default_size(TABLES_CHECKSUMS,
						      MAX(offered, FARMEM_MIN_BACKEND_BYTES));
	add->size_bytes -= add->size_bytes % PAGE_BYTES;
	if (add->size_bytes <= place->room)
		return 0;
	return fail(
		"%s has only %s free, and the file needs %s; free space, or give a smaller size",
		place->directory, size_text(place->room), size_text(add->size_bytes));
}

/* A new file takes these from its directory or its mount. */
static int check_attributes(const struct place *place, int fd)
{
	struct fsxattr extended;
	struct statx st;

	if (statx(fd, "", AT_EMPTY_PATH, 0, &st) || ioctl(fd, FS_IOC_FSGETXATTR, &extended))
		return fail("cannot examine a new file in %s: %m", place->directory);
	if (st.stx_attributes & STATX_ATTR_ENCRYPTED)
		return fail("%s is encrypted by its file system, which far pages would bypass; "
			    "choose another directory, or a file system on dm-crypt",
			    place->directory);
	if (st.stx_attributes & STATX_ATTR_DAX)
		return fail(
			"files in %s use DAX; choose another directory, or use the device itself "
			"with block:DEVICE",
			place->directory);
	if (extended.fsx_xflags & FS_XFLAG_REALTIME)
		return fail("files in %s go to a realtime device, which cannot be checked; choose "
			    "another directory",
			    place->directory);
	return 0;
}

/* btrfs takes this only while the file is empty. */
static int forbid_copy_on_write(int fd)
{
	int flags;

	if (ioctl(fd, FS_IOC_GETFLAGS, &flags))
		return -1;
	/* It refuses to change both at once. */
	flags &= ~(FS_COMPR_FL | FS_NOCOMP_FL);
	if (ioctl(fd, FS_IOC_SETFLAGS, &flags))
		return -1;
	flags |= FS_NOCOW_FL;
	return ioctl(fd, FS_IOC_SETFLAGS, &flags);
}

static int prepare_file(const struct place *place, int fd)
{
	if (check_attributes(place, fd))
		return -1;
	if (place->fs.f_type == BTRFS_SUPER_MAGIC && forbid_copy_on_write(fd))
		return fail("cannot turn copy-on-write off for %s: %m; choose another path",
			    place->path);
	if (fsetxattr(fd, MARK, "", 0, 0))
		return fail("cannot mark %s with the attribute " MARK ": %m; choose another path",
			    place->path);
	return 0;
}

static int delete_old_file(const struct place *place, int fd)
{
	if (unlink(place->path))
		return errno == EPERM ?
			       fail("%s is in use as swap, or is protected; choose another path",
				    place->path) :
			       fail("cannot delete %s: %m; choose another path", place->path);
	/* The blocks are free only after a commit, whose discards punch holes in a loop file. */
	syncfs(fd);
	return check_devices(place);
}

/*
 * With blocks smaller than a page, an extent may lose most of a page at each end. The bytes that
 * make up for that may be in pieces too, so they are doubled.
 */
static uint64_t spare_bytes(const struct place *place, int fd)
{
	struct fiemap map = { .fm_length = FIEMAP_MAX_OFFSET };

	if ((uint64_t)place->fs.f_bsize >= PAGE_BYTES || ioctl(fd, FS_IOC_FIEMAP, &map))
		return 0;
	return 4 * PAGE_BYTES * map.fm_mapped_extents;
}

static int allocate(const struct place *place, int fd, uint64_t size)
{
	if (!fallocate(fd, 0, 0, (off_t)size)) {
		uint64_t spare = spare_bytes(place, fd);

		if (!spare || !fallocate(fd, 0, (off_t)size, (off_t)spare))
			return 0;
	}
	if (errno == EOPNOTSUPP)
		return fail("%s is on ext2, ext3 or another file system that cannot allocate "
			    "ahead; " ELSEWHERE,
			    place->directory);
	return fail("cannot allocate %s for %s: %m; free space, or give a smaller size",
		    size_text(size), place->path);
}

static int give_name(const char *path, int fd)
{
	char *unnamed __free = format_text("/proc/self/fd/%d", fd);

	if (write_journal(path))
		return -1;
	if (linkat(AT_FDCWD, unnamed, AT_FDCWD, path, AT_SYMLINK_FOLLOW))
		return fail("cannot make %s: %m; choose another path", path);
	return 0;
}

static int submit(const struct place *place, int fd, struct farmem_backend_add *add)
{
	struct farmem_file_config config = { .fd = fd };
	int err = backend_submit(add, FARMEM_STORE_FILE, &config, sizeof(config));

	if (err == -ERANGE)
		return fail("the free space of %s is in pieces smaller than a page; choose another "
			    "file system",
			    place->directory);
	if (place->fs.f_type == BTRFS_SUPER_MAGIC && (err == -EINVAL || err == -EBUSY))
		return fail(
			"btrfs cannot keep %s in place, for a reason that dmesg gives; it needs "
			"the data profile 'single', the file on one device, and no balance, "
			"scrub or snapshot under way",
			place->path);
	if (err == -EINVAL)
		return fail(
			"%s cannot be written in place, for a reason that dmesg may give; choose "
			"another file system",
			place->path);
	return err ? -1 : 0;
}

/* The old file stays if a reason to refuse can be found while it is there. */
static int make_file(const struct place *place, struct farmem_backend_add *add)
{
	int fd __close = open(place->directory, O_TMPFILE | O_RDWR | O_CLOEXEC, 0600);

	if (fd < 0)
		return fail("cannot make a file in %s: %m; choose another directory",
			    place->directory);
	if (prepare_file(place, fd) || (place->taken && delete_old_file(place, fd)) ||
	    allocate(place, fd, add->size_bytes) || give_name(place->path, fd))
		return -1;
	return submit(place, fd, add);
}

static int note_if_memory(const struct layer *layer, void *context __unused)
{
	if (layer_is(layer, "ram"))
		note("the file is on the RAM disk /dev/%s, so far pages there save no memory",
		     layer->name);
	return 0;
}

static int note_device(const struct layer *layer, void *context __unused)
{
	loops_note_buffered(layer->device);
	return stack_walk(layer->device, note_if_memory, NULL);
}

static int file_create(const char *path, const struct args *args, struct farmem_backend_add *add)
{
	char *copy __free = format_text("%s", path);
	struct place place = { .path = path, .directory = dirname(copy) };
	int err;

	if (control_is_version_1())
		return control_fail_too_old("file backends");
	if (check_file_system(&place) || check_old_file(&place, args->given & OPTION(FORCE)) ||
	    check_devices(&place) || choose_size(&place, add))
		return -1;
	err = make_file(&place, add);
	file_sweep();
	if (!err)
		layer_visit_holders(place.directory, note_device, NULL);
	return err;
}

/* Later commands find the file by this path, and systemd's mount units are named after it. */
static int file_check(const char *path, const struct args *args __unused)
{
	char *closed __free = format_text("%s/", path);

	if (*path != '/' || strstr(closed, "//") || strstr(closed, "/./") || strstr(closed, "/../"))
		return fail_usage("bad spec 'file:%s'; give the file's whole path, from /, with no "
				  "part that is empty, '.' or '..'",
				  path);
	return 0;
}

static int file_retire(const struct farmem_backend_info *info)
{
	if (!is_ours(path_of(info)))
		note("the file of the backend '%s' is no longer at %s; delete it where it is now",
		     info->name, path_of(info));
	return write_journal(path_of(info));
}

const struct backend_kind file_backend = {
	.name = "file",
	.syntax = "file:PATH",
	.options = OPTION(SIZE) | OPTION(WRITE_LIMIT) | OPTION(FORCE),
	.check = file_check,
	.create = file_create,
	.retire = file_retire,
	.sweep = file_sweep,
};
