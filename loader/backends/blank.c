// SPDX-License-Identifier: GPL-2.0
/*
 * A signature that stayed would invite a mount of what far pages have overwritten, and a
 * partition that stayed would be another way to write over them.
 */
#include "loader/backends/blank.h"

#include <blkid/blkid.h>
#include <errno.h>
#include <linux/blkpg.h>
#include <sys/ioctl.h>

#include "loader/backends/stack.h"
#include "loader/base/report.h"

/* udev opens each new or changed partition for a moment. */
#define PROBE_MS 2000
#define MAX_PARTITIONS 256

struct whole_disk {
	int fd;
	const char *path;
	unsigned int nr_deleted;
	struct blkpg_partition deleted[MAX_PARTITIONS];
};

static int fail_signature(blkid_probe probe, const char *path)
{
	const char *type = "unknown";
	bool is_table = !blkid_probe_lookup_value(probe, "PTTYPE", &type, NULL);

	if (!is_table)
		blkid_probe_lookup_value(probe, "TYPE", &type, NULL);
	return fail("%s holds a %s (%s); choose another device, or erase it with "
		    "'wipefs --all %s' or, on the command line, with --force",
		    path, is_table ? "partition table" : "file system or other signature", type,
		    path);
}

static int visit_signatures(blkid_probe probe, const char *path, bool erase)
{
	int found;

	blkid_probe_enable_partitions(probe, true);
	blkid_probe_set_partitions_flags(probe, BLKID_PARTS_MAGIC | BLKID_PARTS_FORCE_GPT);
	blkid_probe_set_superblocks_flags(probe, BLKID_SUBLKS_TYPE | BLKID_SUBLKS_MAGIC |
							 BLKID_SUBLKS_BADCSUM);
	while (!(found = blkid_do_probe(probe))) {
		if (!erase)
			return fail_signature(probe, path);
		if (!blkid_probe_has_value(probe, "SBMAGIC") &&
		    !blkid_probe_has_value(probe, "PTMAGIC"))
			continue;
		if (blkid_do_wipe(probe, false))
			return fail("cannot erase the signature on %s: %m", path);
	}
	return found < 0 ? fail("cannot read %s: %m", path) : 0;
}

static int probe_signatures(int fd, const char *path, bool erase)
{
	blkid_probe probe = allocated(blkid_new_probe());
	int err;

	if (blkid_probe_set_device(probe, fd, 0, 0))
		err = fail("cannot read %s: %m", path);
	else
		err = visit_signatures(probe, path, erase);
	blkid_free_probe(probe);
	return err;
}

static int refuse_partition(const struct layer *partition, void *context)
{
	const struct whole_disk *disk = context;

	return fail(
		"the kernel still has the partition /dev/%s of %s; choose another device, or "
		"remove the partitions with 'partx --delete %s' or, on the command line, with --force",
		partition->name, disk->path, disk->path);
}

static int change_partition(int fd, int operation, struct blkpg_partition *partition)
{
	struct blkpg_ioctl_arg request = {
		.op = operation,
		.datalen = sizeof(*partition),
		.data = partition,
	};

	return ioctl(fd, BLKPG, &request);
}

static int delete_partition(const struct layer *partition, void *context)
{
	uint64_t number, start, sectors, deadline = now_ms() + PROBE_MS;
	struct whole_disk *disk = context;
	struct blkpg_partition place;

	if (read_number(partition->dir, "partition", &number) ||
	    read_number(partition->dir, "start", &start) ||
	    read_number(partition->dir, "size", &sectors))
		return fail("cannot examine /dev/%s: %m", partition->name);
	place = (struct blkpg_partition){ .start = (long long)(start * SECTOR_BYTES),
					  .length = (long long)(sectors * SECTOR_BYTES),
					  .pno = (int)number };
	while (change_partition(disk->fd, BLKPG_DEL_PARTITION, &place)) {
		if (errno != EBUSY)
			return fail("cannot remove the partition /dev/%s: %m", partition->name);
		if (!pause_until(deadline))
			return fail("the partition /dev/%s of %s is open; close it, or choose "
				    "another device",
				    partition->name, disk->path);
	}
	if (disk->nr_deleted < MAX_PARTITIONS)
		disk->deleted[disk->nr_deleted++] = place;
	return 0;
}

int blank_check(int fd, const char *path, dev_t device)
{
	struct whole_disk disk = { .fd = fd, .path = path };

	return probe_signatures(fd, path, false) ?:
		       layer_visit_partitions(device, refuse_partition, &disk);
}

int blank_make(int fd, const char *path, dev_t device)
{
	struct whole_disk disk = { .fd = fd, .path = path };

	/* The partitions go first: one may be open, and unlike a signature they can be put back. */
	if (!layer_visit_partitions(device, delete_partition, &disk))
		return probe_signatures(fd, path, true);
	while (disk.nr_deleted)
		change_partition(fd, BLKPG_ADD_PARTITION, &disk.deleted[--disk.nr_deleted]);
	return -1;
}
