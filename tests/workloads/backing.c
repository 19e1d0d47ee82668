// SPDX-License-Identifier: GPL-2.0
#include "backing.h"

#include <fcntl.h>
#include <sys/mman.h>
#include <sys/shm.h>
#include <unistd.h>

#include "pattern.h"

#define ACCESS (PROT_READ | PROT_WRITE)

static void *map_file(char *place, size_t bytes, int file)
{
	void *base = MAP_FAILED;

	if (file >= 0 && !ftruncate(file, (off_t)bytes))
		base = mmap(place, bytes, ACCESS, MAP_SHARED | MAP_FIXED, file, 0);
	if (file >= 0)
		close(file);
	return base;
}

static void *map_zero(char *place, size_t bytes)
{
	int file = open("/dev/zero", O_RDWR);
	void *base = mmap(place, bytes, ACCESS, MAP_PRIVATE | MAP_FIXED, file, 0);

	if (file >= 0)
		close(file);
	return base;
}

static void *map_segment(char *place, size_t bytes)
{
	int segment = shmget(IPC_PRIVATE, bytes, 0600);
	void *base = shmat(segment, place, SHM_REMAP);

	shmctl(segment, IPC_RMID, NULL);
	return base;
}

void *backing_map(enum backing backing, const char *name, size_t bytes, size_t skew)
{
	int anonymous = MAP_ANONYMOUS | MAP_NORESERVE;
	char *place = mmap(NULL, bytes + 3 * HUGE_BYTES, PROT_NONE, MAP_PRIVATE | anonymous, -1, 0);

	if (place == MAP_FAILED)
		return MAP_FAILED;
	place += HUGE_BYTES - (uintptr_t)place % HUGE_BYTES + skew * PAGE_BYTES % HUGE_BYTES;
	switch (backing) {
	case BACKING_HUGETLB:
		return mmap(place, bytes, ACCESS, MAP_PRIVATE | MAP_FIXED | MAP_HUGETLB | anonymous,
			    -1, 0);
	case BACKING_ZERO:
		return map_zero(place, bytes);
	case BACKING_MEMFD:
		return map_file(place, bytes, memfd_create(name, 0));
	case BACKING_SYSV:
		return map_segment(place, bytes);
	case BACKING_TMPFS:
		return map_file(place, bytes, shm_open(name, O_RDWR | O_CREAT, 0600));
	default:
		return mmap(place, bytes, ACCESS,
			    (backing ? MAP_SHARED : MAP_PRIVATE) | MAP_FIXED | anonymous, -1, 0);
	}
}
