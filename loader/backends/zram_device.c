// SPDX-License-Identifier: GPL-2.0
/*
 * After an upgrade the older module stays loaded until a reboot. It has no store in compressed
 * RAM, so its zram backends are block backends, each on a zram device of its own.
 */
#include "loader/backends/zram_device.h"

#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>

#include "loader/base/lock.h"
#include "loader/base/report.h"
#include "loader/base/text.h"
#include "loader/system/control.h"
#include "loader/system/host.h"

#define ZRAM_CONTROL "/sys/class/zram-control/"
/*
 * Names the device that no backend holds yet, or any more, so that a later
 * command can free it if this one is killed: "NUMBER SEQUENCE". The sequence
 * number tells it from a later disk of that name; it is 0 before the disk exists.
 */
#define JOURNAL RUN_DIR "/zram"
#define PROBE_MS 5000

static int open_device(unsigned int number)
{
	char *path __free = format_text("/sys/block/zram%u", number);

	return open(path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
}

static bool exists(unsigned int number)
{
	int dir __close = open_device(number);

	return dir >= 0;
}

/* zram's minor numbers are its device numbers. */
static struct farmem_block_config config_of(unsigned int number)
{
	char *path __free = format_text("/dev/zram%u", number);
	struct stat st = { 0 };

	stat(path, &st);
	return (struct farmem_block_config){ major(st.st_rdev), minor(st.st_rdev) };
}

static uint64_t read_attribute(unsigned int number, const char *name)
{
	int dir __close = open_device(number);
	uint64_t value;

	return read_number(dir, name, &value) ? 0 : value;
}

/* A symlink, because it appears whole or not at all. */
static int write_journal(unsigned int number)
{
	char *entry __free = format_text("%u %llu", number,
					 (unsigned long long)read_attribute(number, "diskseq"));

	unlink(JOURNAL "-new");
	if (symlink(entry, JOURNAL "-new") || rename(JOURNAL "-new", JOURNAL))
		return fail("cannot write " JOURNAL ": %m");
	return 0;
}

static bool is_orphan(unsigned int number, uint64_t sequence)
{
	struct farmem_block_config device = config_of(number);

	for_each_backend(info)
		if (!memcmp(&info.device, &device, sizeof(device)))
			return false;
	if (!exists(number))
		return false;
	return sequence ? read_attribute(number, "diskseq") == sequence :
			  !read_attribute(number, "disksize");
}

static void remove_device(unsigned int number)
{
	char *text __free = format_text("%u", number);
	uint64_t deadline = now_ms() + PROBE_MS;

	while (write_text(AT_FDCWD, ZRAM_CONTROL "hot_remove", text)) {
		if (errno != EBUSY || !pause_until(deadline)) {
			note("cannot free /dev/zram%u: %m", number);
			return;
		}
	}
}

int zram_device_sweep(void)
{
	char entry[64] = "";
	unsigned int number;
	char *sequence;
	bool orphan;

	if (readlink(JOURNAL, entry, sizeof(entry) - 1) < 0)
		return 0;
	number = strtoul(entry, &sequence, 10);
	orphan = is_orphan(number, strtoull(sequence, NULL, 10));
	if (orphan)
		remove_device(number);
	unlink(JOURNAL);
	return orphan;
}

static int add_device(unsigned int *number)
{
	uint64_t added;

	/* The kernel will take the lowest number that is free. */
	for (*number = 0; exists(*number);)
		++*number;
	if (write_journal(*number))
		return -1;
	if (read_number(AT_FDCWD, ZRAM_CONTROL "hot_add", &added))
		return fail("cannot make a zram device: %m");
	*number = added;
	return write_journal(*number);
}

static int set_up_device(unsigned int number, const char *algorithm, struct farmem_backend_add *add)
{
	char *size __free = format_text("%llu", add->size_bytes);
	struct farmem_block_config config = config_of(number);
	int dir __close = open_device(number);

	if (*algorithm && write_text(dir, "comp_algorithm", algorithm))
		return fail("cannot give zram the compressor '%s': %m; choose another", algorithm);
	if (write_text(dir, "disksize", size))
		return fail("cannot make a zram device of %s: %m; give a smaller --size",
			    size_text(add->size_bytes));
	return backend_submit(add, FARMEM_STORE_BLOCK, &config, sizeof(config)) ? -1 : 0;
}

int zram_device_create(const char *algorithm, struct farmem_backend_add *add)
{
	unsigned int number;
	int err;

	if (module_load("zram"))
		return -1;
	err = add_device(&number) ?: set_up_device(number, algorithm, add);
	zram_device_sweep();
	return err;
}

uint64_t zram_device_memory(unsigned int number)
{
	int dir __close = open_device(number);
	char line[256], *figure = line;
	uint64_t bytes = 0;

	if (read_line(dir, "mm_stat", line, sizeof(line)))
		return 0;
	/* The original and the compressed size come before the RAM in use. */
	for (int i = 0; i < 3; i++)
		bytes = strtoull(figure, &figure, 10);
	return bytes;
}

void zram_device_describe(const struct farmem_backend_info *info, json_t *object)
{
	int dir __close = open_device(info->device.minor);
	char line[256], algorithm[32];

	if (!read_line(dir, "comp_algorithm", line, sizeof(line)) && strchr(line, '[') &&
	    sscanf(strchr(line, '['), "[%31[^]]", algorithm) == 1)
		set_text(object, "algorithm", algorithm);
	set_number(object, "memory_bytes", zram_device_memory(info->device.minor));
}

int zram_device_retire(const struct farmem_backend_info *info)
{
	return write_journal(info->device.minor);
}
