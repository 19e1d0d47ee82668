// SPDX-License-Identifier: GPL-2.0
/* The kernel allocates these tables without asking, and calls the OOM killer to find room. */
#include "loader/backends/tables.h"

#include <sys/param.h>

#include "common/size.h"
#include "kernel/uapi/farmem.h"
#include "loader/base/report.h"
#include "loader/system/host.h"

#define MIB (1ULL << 20)
#define GIB (1ULL << 30)
#define SLOTS (GIB / PAGE_BYTES)

#define DEFAULT_SHARE_OF_RAM 64

/* What swapon allocates for each GiB. Later series make the rest when a cluster is first used. */
static uint64_t swap_bytes_per_gib(unsigned int series)
{
	uint64_t swap_map = SLOTS, swap_cgroup = SLOTS * 2, zero_map = SLOTS / 8;
	uint64_t maps = swap_map + swap_cgroup + zero_map;
	uint64_t clusters = SLOTS / 512, trees = SLOTS / 16384;
	uint64_t swap_cache = trees * 192, zswap = trees * 16;

	if (series >= SERIES(7, 3))
		return clusters * 48 + zswap;
	if (series >= SERIES(6, 18))
		return maps + clusters * 32 + zswap;
	return maps + clusters * 24 + swap_cache + zswap;
}

/* The bytes of tables for each GiB of a backend, on Linux as Debian builds it. */
static uint64_t bytes_per_gib(enum tables tables)
{
	unsigned int series = host_series();
	const uint64_t own[] = {
		[TABLES_CHECKSUMS] = SLOTS * 4,
		/* struct zram_table_entry, with its access time */
		[TABLES_ZRAM] = SLOTS * (series >= SERIES(7, 0) ? 16 : 24),
		[TABLES_POOL] = SLOTS / 1024 * 65 / 8, /* a pointer and a bit for each chunk */
	};
	uint64_t sum = swap_bytes_per_gib(series) + own[tables];

	/* The kernel keeps a pointer to each page of a large table. */
	return sum + sum / PAGE_BYTES * sizeof(void *);
}

uint64_t tables_bytes(enum tables tables, uint64_t size)
{
	return size / MIB * bytes_per_gib(tables) / (GIB / MIB);
}

/* The largest size whose tables fit in @room: whole GiB, or whole MiB if it is less than one. */
static uint64_t size_within(enum tables tables, uint64_t room)
{
	uint64_t size = room * (GIB / MIB) / bytes_per_gib(tables) * MIB;

	return size < GIB ? MAX(size, FARMEM_MIN_BACKEND_BYTES) : size - size % GIB;
}

static uint64_t most_room(void)
{
	return host_memory("MemAvailable") / 2;
}

int tables_check(enum tables tables, uint64_t size)
{
	uint64_t room = most_room();
	unsigned long long fits = size_within(tables, room);

	if (size <= fits || tables_bytes(tables, size) <= room)
		return 0;
	return fail("the slot tables of a backend of %s would take %s of RAM, which is more than "
		    "half of the %s available; give a size of at most %llu%c",
		    size_text(size), size_text(tables_bytes(tables, size)), size_text(2 * room),
		    fits / (fits < GIB ? MIB : GIB), fits < GIB ? 'M' : 'G');
}

uint64_t tables_default_size(enum tables tables, uint64_t offered)
{
	uint64_t share = host_memory("MemTotal") / DEFAULT_SHARE_OF_RAM, most = most_room();
	uint64_t room = MIN(share, most);

	offered = MIN(offered, FARMEM_MAX_BACKEND_BYTES);
	return tables_bytes(tables, offered) <= room ? offered : size_within(tables, room);
}

void tables_note_cap(enum tables tables, uint64_t size, uint64_t offered)
{
	offered = MIN(offered, FARMEM_MAX_BACKEND_BYTES);
	if (size / PAGE_BYTES < offered / PAGE_BYTES)
		note("using %s of %s, so that the slot tables take %s of RAM and not %s; "
		     "give a size to use more",
		     size_text(size), size_text(offered), size_text(tables_bytes(tables, size)),
		     size_text(tables_bytes(tables, offered)));
}
