// SPDX-License-Identifier: GPL-2.0
/* A backend on a block device of the user's, which may be one that they did not mean. */
#include <blkid/blkid.h>
#include <errno.h>
#include <fcntl.h>
#include <linux/fs.h>
#include <mntent.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/param.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>

#include "backend_kind.h"
#include "control.h"
#include "report.h"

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

static int check_device(const char *path, struct stat *st)
{
	char *name __free = NULL;

	if (stat(path, st))
		return fail("cannot use %s: %m; lsblk lists the block devices", path);
	if (!S_ISBLK(st->st_mode))
		return fail("%s is not a block device; for a file, make one with losetup", path);
	name = blkid_devno_to_devname(st->st_rdev);
	if (name && !strncmp(name, FARMEM_CONTROL_PATH, strlen(FARMEM_CONTROL_PATH)))
		return fail("%s is a backend itself; choose another device", path);
	return 0;
}

static int check_geometry(int fd, const char *path, struct farmem_backend_add *add)
{
	int read_only, sector;
	uint64_t bytes;

	if (ioctl(fd, BLKGETSIZE64, &bytes) || ioctl(fd, BLKROGET, &read_only) ||
	    ioctl(fd, BLKSSZGET, &sector))
		return fail("cannot examine %s: %m", path);
	if (read_only)
		return fail("%s is read-only; choose another device", path);
	if ((unsigned int)sector > PAGE_BYTES)
		return fail("%s has sectors larger than a page; choose another device", path);
	if (bytes < FARMEM_MIN_BACKEND_BYTES)
		return fail("%s holds only %s; choose a device of at least %s", path,
			    size_text(bytes), size_text(FARMEM_MIN_BACKEND_BYTES));
	if (add->size_bytes > bytes)
		return fail("%s holds only %s; give a --size up to that, not %s", path,
			    size_text(bytes), size_text(add->size_bytes));
	if (!add->size_bytes)
		add->size_bytes = MIN(bytes, FARMEM_MAX_BACKEND_BYTES);
	return 0;
}

static int fail_signature(blkid_probe probe, const char *path)
{
	const char *type = "unknown";
	bool is_table = !blkid_probe_lookup_value(probe, "PTTYPE", &type, NULL);

	if (!is_table)
		blkid_probe_lookup_value(probe, "TYPE", &type, NULL);
	return fail("%s holds a %s (%s); choose another device, or give --force to erase it", path,
		    is_table ? "partition table" : "file system or other signature", type);
}

/* A signature that stayed would invite a mount of what far pages have overwritten. */
static int clear_signatures(blkid_probe probe, const char *path, bool force)
{
	int found;

	blkid_probe_enable_partitions(probe, true);
	blkid_probe_set_partitions_flags(probe, BLKID_PARTS_MAGIC | BLKID_PARTS_FORCE_GPT);
	blkid_probe_set_superblocks_flags(probe, BLKID_SUBLKS_TYPE | BLKID_SUBLKS_MAGIC |
							 BLKID_SUBLKS_BADCSUM);
	while (!(found = blkid_do_probe(probe))) {
		if (!force)
			return fail_signature(probe, path);
		if (!blkid_probe_has_value(probe, "SBMAGIC") &&
		    !blkid_probe_has_value(probe, "PTMAGIC"))
			continue;
		if (blkid_do_wipe(probe, false))
			return fail("cannot erase the signature on %s: %m", path);
	}
	return found < 0 ? fail("cannot read %s: %m", path) : 0;
}

static int prepare_device(const char *path, dev_t device, bool force,
			  struct farmem_backend_add *add)
{
	int fd __close = open(path, (force ? O_RDWR : O_RDONLY) | O_EXCL | O_CLOEXEC);
	blkid_probe probe;
	int err;

	if (fd < 0)
		return errno == EBUSY ? explain_busy(path, device) :
					fail("cannot open %s: %m", path);
	if (check_geometry(fd, path, add))
		return -1;

	probe = allocated(blkid_new_probe());
	if (blkid_probe_set_device(probe, fd, 0, 0))
		err = fail("cannot read %s: %m", path);
	else
		err = clear_signatures(probe, path, force);
	blkid_free_probe(probe);
	return err;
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
	struct stat st;
	int err;

	if (check_device(path, &st) ||
	    prepare_device(path, st.st_rdev, args->given & OPTION(FORCE), add))
		return -1;

	config = (struct farmem_block_config){ major(st.st_rdev), minor(st.st_rdev) };
	err = backend_submit(add, FARMEM_STORE_BLOCK, &config, sizeof(config));
	if (err == -EBUSY)
		return explain_busy(path, st.st_rdev);
	return err ? -1 : 0;
}

const struct backend_kind block_backend = {
	.name = "block",
	.syntax = "block:DEVICE",
	.options = OPTION(SIZE) | OPTION(FORCE),
	.check = block_check,
	.create = block_create,
};
