// SPDX-License-Identifier: MIT
/*
 * The address space is cut into units of 64 KiB. A large allocation is a run of
 * them, and small ones of a size class share one as a slab. A region is mapped
 * while any of its units is taken.
 *
 * A task is never suspended under the lock: the evacuator takes it too, and must
 * not depend on when the program next runs its tasks.
 */
#include "space.h"

#include <stdlib.h>
#include <string.h>

#define UNITS 64 /* in a region */
#define UNIT_BYTES (WIRE_CHUNK_BYTES / UNITS)
#define MAX_REGIONS (WIRE_MAX_REGIONS - 1)
#define MAX_SMALL (UNIT_BYTES / 2)
#define NONE UINT64_MAX

struct slab {
	LIST_ENTRY(slab) entry; /* while it has a free slot */
	struct slabs *owner;
	uint64_t address;
	unsigned int size, slots, used;
	uint64_t taken[];
};

struct region {
	uint64_t taken;
	bool mapped;
	struct slab *slabs[UNITS];
};

struct space {
	pthread_mutex_t lock;
	struct store *store;
	struct region *regions;
	uint64_t nr_regions;
	uint64_t lowest; /* no region below it has a free unit */
	uint64_t idle; /* one empty region stays mapped, lest it come and go with one object */
	uint64_t mapped_bytes;
	struct slabs slabs;
};

/* Steps of 16 bytes up to 128, and then four for each doubling. Rounds @size up. */
static unsigned int class_of(uint64_t *size)
{
	unsigned int shift = *size <= 128 ? 4 : 61 - __builtin_clzll(*size - 1);
	unsigned int steps = divide_up(*size, 1U << shift);

	*size = most((uint64_t)steps << shift, 16);
	return 4 * (shift - 4) + steps - 1;
}

/* Unmaps it if @wanted is 0. Otherwise the store must have room for so many regions. */
static int set_mapped(struct space *space, uint64_t region, uint32_t wanted)
{
	bool mapped = wanted;
	struct request request = make_request(mapped ? WIRE_OP_MAP : WIRE_OP_UNMAP,
					      region * WIRE_CHUNK_BYTES, wanted, NULL, 0, NULL);
	int err = store_run_blocking(space->store, &request, 1);

	if (err)
		return err;
	space->regions[region].mapped = mapped;
	add_relaxed(&space->mapped_bytes, mapped ? WIRE_CHUNK_BYTES : -(uint64_t)WIRE_CHUNK_BYTES);
	return 0;
}

static void drop_idle(struct space *space)
{
	if (space->idle != NONE && !space->regions[space->idle].taken)
		set_mapped(space, space->idle, 0);
	space->idle = NONE;
}

static void release_units(struct space *space, uint64_t first, uint64_t count)
{
	for (uint64_t unit = first; unit < first + count; unit++) {
		struct region *region = &space->regions[unit / UNITS];

		region->taken &= ~(1ULL << unit % UNITS);
		if (region->taken || !region->mapped || space->idle == unit / UNITS)
			continue;
		drop_idle(space);
		space->idle = unit / UNITS;
	}
	space->lowest = least(space->lowest, first / UNITS);
}

/* The first run that fits. Unless @mapped_only, it may reach past the last region. */
static uint64_t find_units(struct space *space, uint64_t count, bool mapped_only)
{
	uint64_t first, unit;

	while (space->lowest < space->nr_regions && !~space->regions[space->lowest].taken)
		space->lowest++;
	first = space->lowest * UNITS;
	for (unit = first; unit < first + count && unit < space->nr_regions * UNITS;) {
		const struct region *region = &space->regions[unit / UNITS];

		if (!~region->taken || (mapped_only && !region->mapped))
			first = unit = (unit / UNITS + 1) * UNITS;
		else if (region->taken >> unit++ % UNITS & 1)
			first = unit;
	}
	return mapped_only && unit < first + count ? NONE : first;
}

static int cover(struct space *space, uint64_t region)
{
	uint64_t wanted = 2 * region + 1;
	struct region *regions;

	if (region < space->nr_regions)
		return 0;
	regions = reallocarray(space->regions, wanted, sizeof(*regions));
	if (!regions)
		return fail(ENOMEM, "cannot keep track of the store's memory");
	memset(regions + space->nr_regions, 0, (wanted - space->nr_regions) * sizeof(*regions));
	space->regions = regions;
	space->nr_regions = wanted;
	return 0;
}

/* At most a region's worth. */
static int clear(struct space *space, uint64_t address, uint64_t size)
{
	struct request requests[WIRE_CHUNK_BYTES / WIRE_MAX_SPAN];
	size_t count = 0;

	for (uint64_t at = 0; at < size; at += WIRE_MAX_SPAN)
		requests[count++] = make_request(WIRE_OP_CLEAR, address + at,
						 least(size - at, WIRE_MAX_SPAN), NULL, 0, NULL);
	return store_run_blocking(space->store, requests, count);
}

static uint32_t count_unmapped(const struct space *space, uint64_t first, uint64_t count)
{
	uint32_t unmapped = 0;

	for (uint64_t region = first / UNITS; region <= (first + count - 1) / UNITS; region++)
		unmapped += region >= space->nr_regions || !space->regions[region].mapped;
	return unmapped;
}

/* Within one region. What cannot fit is refused at its first, and never fills the store. */
static int claim_units(struct space *space, uint64_t first, uint64_t count, bool zeroed,
		       uint32_t *unmapped)
{
	int err = cover(space, first / UNITS);

	if (!err && !space->regions[first / UNITS].mapped)
		err = set_mapped(space, first / UNITS, (*unmapped)--);
	else if (!err && zeroed)
		err = clear(space, first * UNIT_BYTES, count * UNIT_BYTES);
	if (!err)
		space->regions[first / UNITS].taken |= ~0ULL >> (UNITS - count) << first % UNITS;
	return err;
}

static int take_units(struct space *space, uint64_t count, bool zeroed, uint64_t *address)
{
	uint64_t first = find_units(space, count, true);
	uint32_t unmapped;

	if (first == NONE) {
		drop_idle(space);
		first = find_units(space, count, false);
	}
	if (first + count > (uint64_t)MAX_REGIONS * UNITS)
		return fail(ENOSPC, "a heap has at most 4 TiB in its store");
	unmapped = count_unmapped(space, first, count);
	for (uint64_t done = 0, piece; done < count; done += piece) {
		int err;

		piece = least(count - done, UNITS - (first + done) % UNITS);
		err = claim_units(space, first + done, piece, zeroed, &unmapped);
		if (err) {
			release_units(space, first, done);
			errno = -err;
			return err;
		}
	}
	*address = first * UNIT_BYTES;
	return 0;
}

static struct slab **slab_at(struct space *space, uint64_t address)
{
	return &space->regions[address / WIRE_CHUNK_BYTES].slabs[address / UNIT_BYTES % UNITS];
}

static int add_slab(struct space *space, struct slabs *owner, unsigned int class, uint64_t size)
{
	unsigned int slots = UNIT_BYTES / size;
	struct slab *slab = allocate(1, sizeof(*slab) + divide_up(slots, 64) * sizeof(uint64_t));
	int err = slab ? take_units(space, 1, false, &slab->address) : -ENOMEM;

	if (err) {
		free(slab);
		return err;
	}
	slab->owner = owner;
	slab->size = size;
	slab->slots = slots;
	*slab_at(space, slab->address) = slab;
	LIST_INSERT_HEAD(&owner->partial[class], slab, entry);
	return 0;
}

static int take_slot(struct space *space, struct slabs *owner, uint64_t size, uint64_t *address)
{
	unsigned int class = class_of(&size), word = 0, bit;
	int err = LIST_EMPTY(&owner->partial[class]) ? add_slab(space, owner, class, size) : 0;
	struct slab *slab = LIST_FIRST(&owner->partial[class]);

	if (err || !slab)
		return err;
	while (!~slab->taken[word])
		word++;
	bit = __builtin_ctzll(~slab->taken[word]);
	slab->taken[word] |= 1ULL << bit;
	if (++slab->used == slab->slots)
		LIST_REMOVE(slab, entry);
	*address = slab->address + (word * 64 + bit) * size;
	return 0;
}

static void release_slab(struct space *space, struct slab *slab)
{
	*slab_at(space, slab->address) = NULL;
	release_units(space, slab->address / UNIT_BYTES, 1);
	free(slab);
}

static void release_slot(struct space *space, uint64_t address, uint64_t size)
{
	unsigned int class = class_of(&size), slot = address % UNIT_BYTES / size;
	struct slab *slab = *slab_at(space, address);

	slab->taken[slot / 64] &= ~(1ULL << slot % 64);
	if (slab->used-- == slab->slots)
		LIST_INSERT_HEAD(&slab->owner->partial[class], slab, entry);
	if (slab->used)
		return;
	LIST_REMOVE(slab, entry);
	release_slab(space, slab);
}

int space_alloc(struct space *space, uint64_t size, bool zeroed, uint64_t *address)
{
	int err;

	pthread_mutex_lock(&space->lock);
	if (size > MAX_SMALL) {
		err = take_units(space, divide_up(size, UNIT_BYTES), zeroed, address);
	} else {
		err = take_slot(space, &space->slabs, size, address);
		if (!err && zeroed && (err = clear(space, *address, size)))
			release_slot(space, *address, size);
	}
	pthread_mutex_unlock(&space->lock);
	return err;
}

void space_free(struct space *space, uint64_t address, uint64_t size)
{
	pthread_mutex_lock(&space->lock);
	if (size > MAX_SMALL)
		release_units(space, address / UNIT_BYTES, divide_up(size, UNIT_BYTES));
	else
		release_slot(space, address, size);
	pthread_mutex_unlock(&space->lock);
}

int space_alloc_in(struct space *space, struct slabs *slabs, uint64_t size, uint64_t *address)
{
	int err;

	pthread_mutex_lock(&space->lock);
	err = take_slot(space, slabs, size, address);
	pthread_mutex_unlock(&space->lock);
	return err;
}

bool space_is_in(struct space *space, const struct slabs *slabs, uint64_t address, uint64_t size)
{
	const struct slab *slab = NULL;
	uint64_t slot;
	bool taken;

	class_of(&size);
	slot = address % UNIT_BYTES / size;
	pthread_mutex_lock(&space->lock);
	if (address / WIRE_CHUNK_BYTES < space->nr_regions)
		slab = *slab_at(space, address);
	taken = slab && slab->owner == slabs && slab->size == size && slot < slab->slots &&
		address == slab->address + slot * size && slab->taken[slot / 64] >> slot % 64 & 1;
	pthread_mutex_unlock(&space->lock);
	return taken;
}

void space_free_all(struct space *space, struct slabs *slabs)
{
	pthread_mutex_lock(&space->lock);
	for (uint64_t unit = 0; unit < space->nr_regions * UNITS; unit++) {
		struct slab *slab = *slab_at(space, unit * UNIT_BYTES);

		if (slab && slab->owner == slabs)
			release_slab(space, slab);
	}
	pthread_mutex_unlock(&space->lock);
}

uint64_t space_mapped_bytes(const struct space *space)
{
	return load_relaxed(&space->mapped_bytes);
}

struct space *space_open(struct store *store)
{
	struct space *space = allocate(1, sizeof(*space));

	if (!space)
		return NULL;
	pthread_mutex_init(&space->lock, NULL);
	space->store = store;
	space->idle = NONE;
	return space;
}

void space_close(struct space *space)
{
	for (uint64_t unit = 0; unit < space->nr_regions * UNITS; unit++)
		free(*slab_at(space, unit * UNIT_BYTES));
	free(space->regions);
	free(space);
}
