// SPDX-License-Identifier: GPL-2.0
/* A backend on a block device of the user's, which may be one that they did not mean. */
#include <blkid/blkid.h>
#include <errno.h>
#include <fcntl.h>
#include <linux/blkzoned.h>
#include <linux/fs.h>
#include <mntent.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>

#include "loader/backends/blank.h"
#include "loader/backends/kind.h"
#include "loader/backends/loop.h"
#include "loader/backends/stack.h"
#include "loader/backends/tables.h"
#include "loader/base/report.h"
#include "loader/system/control.h"

struct disk {
	const char *path;
	dev_t device;
	uint64_t bytes;
	enum tables tables;
};

static char *find_mount(dev_t device)
{
	FILE *mounts = setmntent("/proc/self/mounts", "re");
	const struct mntent *mount;
	char *place = NULL;
	struct stat st;

	if (!mounts)
		return NULL;
	while (!place && (mount = getmntent(mounts)))
		if (*mount->mnt_fsname == '/' && !stat(mount->mnt_fsname, &st) &&
		    st.st_rdev == device)
			place = format_text("%s", mount->mnt_dir);
	endmntent(mounts);
	return place;
}

static int explain_busy(const char *path, dev_t device)
{
	char *place __free = find_mount(device);

	if (place)
		return fail("%s is mounted on %s; choose another device", path, place);
	for_each_backend(info)
		if (makedev(info.device.major, info.device.minor) == device)
			return fail("%s is in use by the backend '%s'; choose another device", path,
				    info.name);
	return fail("%s is in use: as swap, by md or the device mapper, or through a partition; "
		    "choose another device",
		    path);
}

static int check_device(struct disk *disk)
{
	const char *path = disk->path;
	char *name __free = NULL;
	struct stat st;

	if (stat(path, &st))
		return fail("cannot use %s: %m; lsblk lists the block devices", path);
	if (!S_ISBLK(st.st_mode))
		return fail("%s is not a block device; to use a file, write file:PATH", path);
	name = blkid_devno_to_devname(st.st_rdev);
	if (name && !strncmp(name, FARMEM_CONTROL_PATH, strlen(FARMEM_CONTROL_PATH)))
		return fail("%s is a backend itself; choose another device", path);
	disk->device = st.st_rdev;
	return 0;
}

static int check_geometry(struct disk *disk)
{
	const char *path = disk->path;
	int fd __close = open(path, O_RDONLY | O_CLOEXEC);
	uint32_t zone_sectors = 0;
	int read_only, sector;

	if (fd < 0)
		return fail("cannot open %s: %m", path);
	if (ioctl(fd, BLKGETSIZE64, &disk->bytes) || ioctl(fd, BLKROGET, &read_only) ||
	    ioctl(fd, BLKSSZGET, &sector) || ioctl(fd, BLKGETZONESZ, &zone_sectors))
		return fail("cannot examine %s: %m", path);
	if (zone_sectors)
		return fail("%s is zoned, so it takes writes only in order, and far pages are "
			    "written anywhere; choose another device",
			    path);
	if (read_only)
		return fail("%s is read-only; choose another device", path);
	if ((unsigned int)sector > PAGE_BYTES)
		return fail("%s has sectors larger than a page; choose another device", path);
	if (disk->bytes < FARMEM_MIN_BACKEND_BYTES)
		return fail("%s holds only %s; choose a device of at least %s", path,
			    size_text(disk->bytes), size_text(FARMEM_MIN_BACKEND_BYTES));
	return 0;
}

/* Whole zram devices and RAM disks are the machine's own memory, and get no checksums. */
static int is_plain_memory(const struct layer *layer, void *context __unused)
{
	return layer_is(layer, "zram") || layer_is(layer, "ram");
}

static int choose_size(const struct disk *disk, struct farmem_backend_add *add)
{
	if (add->size_bytes > disk->bytes)
		return fail("%s holds only %s; give a --size up to that, not %s", disk->path,
			    size_text(disk->bytes), size_text(add->size_bytes));
	if (add->size_bytes)
		return tables_check(disk->tables, add->size_bytes);
	add->size_bytes = tables_default_size(disk->tables, disk->bytes);
	return 0;
}

static int choose_flags(const struct disk *disk, struct farmem_backend_add *add)
{
	bool on_file;

	if (loops_check(disk->device, &on_file))
		return -1;
	if (!on_file)
		return 0;
	add->flags |= FARMEM_BACKEND_NO_DISCARD;
	if (control_is_version_1())
		return fail("the loaded farmem module is an older one, which would punch holes in "
			    "the file below %s; reboot to load the new one",
			    disk->path);
	return 0;
}

/* Every reason to refuse the device comes before anything on it is erased. */
static int prepare_device(struct disk *disk, bool force, struct farmem_backend_add *add)
{
	int fd __close = -1;

	if (check_geometry(disk) || choose_size(disk, add))
		return -1;
	fd = open(disk->path, (force ? O_RDWR : O_RDONLY) | O_EXCL | O_CLOEXEC);
	if (fd < 0)
		return errno == EBUSY ? explain_busy(disk->path, disk->device) :
					fail("cannot open %s: %m", disk->path);
	if (choose_flags(disk, add))
		return -1;
	return force ? blank_make(fd, disk->path, disk->device) :
		       blank_check(fd, disk->path, disk->device);
}

static int block_check(const char *path, const struct args *args)
{
	/* A configuration file has no working directory. */
	if (!args->command && *path != '/')
		return fail("bad spec 'block:%s'; give the device's whole path, from /dev", path);
	return *path ? 0 : fail_usage("the device is missing; write block:DEVICE");
}

static int block_create(const char *path, const struct args *args, struct farmem_backend_add *add)
{
	struct farmem_block_config config;
	struct disk disk = { .path = path };
	int err;

	if (check_device(&disk))
		return -1;
	disk.tables = layer_visit(disk.device, is_plain_memory, NULL) ? TABLES_SWAP_ONLY :
									TABLES_CHECKSUMS;
	if (prepare_device(&disk, args->given & OPTION(FORCE), add))
		return -1;

	config = (struct farmem_block_config){ major(disk.device), minor(disk.device) };
	err = backend_submit(add, FARMEM_STORE_BLOCK, &config, sizeof(config));
	if (err)
		return err == -EBUSY ? explain_busy(path, disk.device) : -1;
	if (!args->size)
		tables_note_cap(disk.tables, add->size_bytes, disk.bytes);
	loops_note_buffered(disk.device);
	return 0;
}

const struct backend_kind block_backend = {
	.name = "block",
	.syntax = "block:DEVICE",
	.options = OPTION(WRITE_LIMIT) | OPTION(SIZE) | OPTION(FORCE),
	.check = block_check,
	.create = block_create,
};
