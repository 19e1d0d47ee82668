// SPDX-License-Identifier: GPL-2.0
#include "loader/backends/stack.h"

#include <fcntl.h>
#include <glob.h>
#include <linux/btrfs.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>

#include "loader/base/report.h"

/* The kernel lets a loop device and a dm device be put on each other. */
#define MAX_DEPTH 32

struct walk {
	layer_visitor *visit;
	void *context;
	unsigned int depth;
};

bool layer_is(const struct layer *layer, const char *driver)
{
	uint64_t number;

	return !strncmp(layer->name, driver, strlen(driver)) &&
	       parse_number(layer->name + strlen(driver), &number);
}

static char *sysfs_path(dev_t device, const char *below)
{
	return format_text("/sys/dev/block/%u:%u/%s", major(device), minor(device), below);
}

static int visit_path(const char *path, layer_visitor *visit, void *context)
{
	char *real __free = realpath(path, NULL);
	int dir __close = open(path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
	struct layer layer = { .dir = dir };
	char numbers[32], *colon;
	unsigned int major;

	if (!real || read_line(dir, "dev", numbers, sizeof(numbers)))
		return 0;
	major = strtoul(numbers, &colon, 10);
	layer.device = makedev(major, strtoul(colon + 1, NULL, 10));
	snprintf(layer.name, sizeof(layer.name), "%s", strrchr(real, '/') + 1);
	layer.is_partition = !faccessat(dir, "partition", F_OK, 0);
	read_line(dir, "loop/backing_file", layer.backing, sizeof(layer.backing));
	return visit(&layer, context);
}

int layer_visit(dev_t device, layer_visitor *visit, void *context)
{
	char *path __free = sysfs_path(device, "");

	return visit_path(path, visit, context);
}

int layer_visit_each(const char *pattern, layer_visitor *visit, void *context)
{
	glob_t paths;
	int result = 0;

	if (glob(pattern, 0, NULL, &paths))
		return 0;
	for (size_t i = 0; !result && i < paths.gl_pathc; i++)
		result = visit_path(paths.gl_pathv[i], visit, context);
	globfree(&paths);
	return result;
}

int layer_visit_partitions(dev_t disk, layer_visitor *visit, void *context)
{
	/* Of the directories in a disk's, those of its partitions end in a digit. */
	char *pattern __free = sysfs_path(disk, "*[0-9]");

	return layer_visit_each(pattern, visit, context);
}

/* btrfs may span several devices, so the device number of its files names none of them. */
static char *btrfs_devices(const char *path)
{
	int fd __close = open(path, O_RDONLY | O_NONBLOCK | O_CLOEXEC);
	struct btrfs_ioctl_fs_info_args fs = { 0 };
	char *pattern;

	if (fd < 0 || ioctl(fd, BTRFS_IOC_FS_INFO, &fs))
		return NULL;
	pattern = format_text("/sys/fs/btrfs/");
	for (int i = 0; i < BTRFS_FSID_SIZE; i++)
		text_append(&pattern, "%s%02x", i == 4 || i == 6 || i == 8 || i == 10 ? "-" : "",
			    fs.fsid[i]);
	text_append(&pattern, "/devices/*");
	return pattern;
}

/* A pattern for the devices of the file system that has @path, or NULL. */
static char *devices_holding(const char *path)
{
	struct stat st;

	if (stat(path, &st))
		return NULL;
	return major(st.st_dev) ? sysfs_path(st.st_dev, "") : btrfs_devices(path);
}

int layer_visit_holders(const char *path, layer_visitor *visit, void *context)
{
	char *pattern __free = devices_holding(path);

	return pattern ? layer_visit_each(pattern, visit, context) : 0;
}

/* A pattern for the devices right below @layer, or NULL. */
static char *devices_below(const struct layer *layer)
{
	struct stat st;

	if (layer->is_partition)
		return sysfs_path(layer->device, "..");
	if (!*layer->backing)
		return sysfs_path(layer->device, "slaves/*");
	if (!stat(layer->backing, &st) && S_ISBLK(st.st_mode))
		return sysfs_path(st.st_rdev, "");
	return devices_holding(layer->backing);
}

static int descend(const struct layer *layer, void *context)
{
	struct walk walk = *(struct walk *)context;
	char *below __free = NULL;
	int result;

	if (++walk.depth > MAX_DEPTH)
		return fail("%s lies below more than %d other devices; choose another device",
			    layer->name, MAX_DEPTH);
	result = walk.visit(layer, walk.context);
	if (result)
		return result;
	below = devices_below(layer);
	return below ? layer_visit_each(below, descend, &walk) : 0;
}

int stack_walk(dev_t device, layer_visitor *visit, void *context)
{
	struct walk walk = { visit, context, 0 };

	return layer_visit(device, descend, &walk);
}
