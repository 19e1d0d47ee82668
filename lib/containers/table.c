// SPDX-License-Identifier: MIT
#include "table.h"

#include <stdlib.h>

#define MIN_SLOTS 64
#define NR_HASHES (1ULL << 32)
#define STEP_BYTES (64U << 10) /* of slots in one step of a scan */
#define WINDOW_BYTES (512U << 10) /* of slots that are purged at once */
#define TAIL_SLOTS 16

/* Probes stay short while a quarter of the slots are empty. */
static uint64_t load_limit(const struct table *table)
{
	return table->slots.count / 4 * 3;
}

/* Where the store begins to probe. */
static uint64_t home_of(const struct table *table, uint64_t hash)
{
	return hash * table->slots.count >> 32;
}

static uint64_t slot_address(const struct table *table, uint64_t number)
{
	return table->slots.address + number * slot_bytes(table);
}

static int alloc_slots(struct table *table, uint64_t count, struct slots *slots)
{
	slots->count = most(count, MIN_SLOTS);
	if (count > UINT32_MAX)
		return fail(ENOSPC, "a hash table has at most 2^32 slots");
	return space_alloc(table->heap->space, slots->count * slot_bytes(table), true,
			   &slots->address);
}

static void free_slots(struct table *table, const struct slots *slots)
{
	space_free(table->heap->space, slots->address, slots->count * slot_bytes(table));
}

int table_init(struct table *table, struct farmem_heap *heap, size_t key_size, size_t width,
	       size_t expected)
{
	*table = (struct table){ .heap = heap, .key_size = key_size, .width = width };
	return alloc_slots(table, least(expected, UINT32_MAX) / 2 * 3 + 4, &table->slots);
}

void table_destroy(struct table *table)
{
	free_slots(table, &table->slots);
}

static void aim(const struct table *table, const struct slots *slots, struct request *request)
{
	request->op.address = htole64(slots->address);
	request->op.count = htole32(slots->count);
	request->op.width = htole16(table->width);
	request->op.variant = table->key_size;
}

/* The store moves the entries to new slots, none of which is deleted. */
static int rebuild(struct table *table, uint64_t entries)
{
	uint64_t each = WIRE_MAX_SPAN / slot_work(table->width);
	struct slots old = table->slots, new;
	int err = alloc_slots(table, most(old.count, entries / 3 * 8 + 8), &new);

	if (err)
		return err;
	for (uint64_t done = 0; !err && done < old.count; done += each) {
		struct wire_rehash from = { htole64(slot_address(table, done)),
					    htole32(least(each, old.count - done)), 0 };
		struct request request =
			make_request(WIRE_OP_REHASH, 0, 0, &from, sizeof(from), NULL);

		aim(table, &new, &request);
		err = store_run(table->heap->store, &request, 1);
	}
	free_slots(table, err ? &new : &old);
	if (!err) {
		table->slots = new;
		table->used = table->length;
	}
	return err;
}

/* Reads or writes @count slots, which do not wrap round and have at most WINDOW_BYTES. */
static int transfer(struct table *table, enum wire_opcode code, uint64_t first, uint64_t count,
		    unsigned char *slots)
{
	struct request requests[WINDOW_BYTES / PIECE_BYTES];
	struct request *end = make_transfer(requests, code, slot_address(table, first), slots,
					    count * slot_bytes(table));

	return store_run(table->heap->store, requests, end - requests);
}

/*
 * Empties the deleted slots, and moves each entry as near to its home as it will go.
 * @slots are those from @first on, and lie between two empty ones, so no entry has a
 * home outside them. Returns how many were deleted.
 */
static size_t close_gaps(const struct table *table, unsigned char *slots, uint64_t first,
			 size_t count)
{
	size_t size = slot_bytes(table), deleted = 0;

	for (unsigned char *slot = slots; slot < slots + count * size; slot += size) {
		uint64_t home = home_of(table, slot_hash(slot));
		unsigned char *to;

		deleted += slot_hash(slot) == WIRE_SLOT_DELETED;
		if (slot_hash(slot) < WIRE_SLOT_TAKEN) {
			memset(slot, 0, WIRE_HASH_BYTES);
			continue;
		}
		/* A hash that the store has damaged may say anything. */
		if (home < first || home >= first + count)
			continue;
		for (to = slots + (home - first) * size; to < slot && slot_hash(to);)
			to += size;
		if (to < slot) {
			memcpy(to, slot, size);
			memset(slot, 0, WIRE_HASH_BYTES);
		}
	}
	return deleted;
}

/* For a store that has no room for new slots: gets rid of most deleted ones, in place. */
static int purge(struct table *table)
{
	size_t size = slot_bytes(table);
	unsigned char *window = allocate(1, WINDOW_BYTES);
	int err = window ? 0 : -ENOMEM;

	for (uint64_t first = 0; !err && first < table->slots.count;) {
		size_t count = least(WINDOW_BYTES / size, table->slots.count - first);
		size_t start = 0, end = count - 1;

		err = transfer(table, WIRE_OP_READ, first, count, window);
		while (start < end && slot_hash(window + start * size))
			start++;
		while (start < end && slot_hash(window + end * size))
			end--;
		if (!err && start < end) {
			table->used -= close_gaps(table, window + start * size, first + start,
						  end - start);
			err = transfer(table, WIRE_OP_WRITE, first + start, end - start,
				       window + start * size);
		}
		first += end ?: count;
	}
	free(window);
	return err;
}

/* With the lock held for writing. */
static int make_room(struct table *table, size_t count)
{
	int err = rebuild(table, table->length + count);

	/* A purge reads every slot, so it must free a fair share of them. */
	if (err != -ENOSPC || table->used - table->length < table->slots.count / 32)
		return err;
	err = purge(table);
	if (!err && table->used + count > load_limit(table))
		return store_explain(table->heap->store, WIRE_FULL);
	return err;
}

/* Returns with the lock held for reading, and room set aside for @count new keys. */
static int lock_with_room(struct table *table, size_t count)
{
	int err = 0;

	while (!err) {
		read_lock(&table->lock);
		if (!count || add_relaxed(&table->used, count) <= load_limit(table))
			return 0;
		add_relaxed(&table->used, -count);
		read_unlock(&table->lock);

		write_lock(&table->lock);
		if (table->used + count > load_limit(table))
			err = make_room(table, count);
		write_unlock(&table->lock);
	}
	return err;
}

void table_label(const struct table *table, unsigned char *slot, uint64_t hash, const void *key)
{
	__le32 short_hash = htole32(most((uint32_t)hash, WIRE_SLOT_TAKEN));

	memcpy(slot, &short_hash, sizeof(short_hash));
	memcpy(slot + WIRE_HASH_BYTES, key, table->key_size);
}

struct request table_request(const struct table *table, enum wire_opcode code, unsigned char *slot,
			     unsigned char *was)
{
	size_t label = WIRE_HASH_BYTES + table->key_size;

	if (code == WIRE_OP_PUT)
		return make_request(code, 0, 0, slot, slot_bytes(table), was);
	return make_request(code, 0, 0, slot, label, slot + label);
}

static void finish(struct table *table, const struct request *request)
{
	const unsigned char *was = request->result;

	if (request->op.code == WIRE_OP_GET_TRIMMED && !request->outcome)
		memset((char *)request->result + request->length, 0,
		       table->width - table->key_size - request->length);
	if (request->op.code == WIRE_OP_DELETE && !request->outcome)
		add_relaxed(&table->length, -1);
	if (request->op.code != WIRE_OP_PUT)
		return;
	if (request->outcome || *was != WIRE_SLOT_EMPTY)
		add_relaxed(&table->used, -1);
	if (!request->outcome && *was != WIRE_SLOT_TAKEN)
		add_relaxed(&table->length, 1);
}

int table_run(struct table *table, struct request *requests, size_t count)
{
	size_t puts = 0;
	int err;

	for (size_t i = 0; i < count; i++)
		puts += requests[i].op.code == WIRE_OP_PUT;
	err = lock_with_room(table, puts);
	if (err)
		return err;
	for (size_t i = 0; i < count; i++)
		if (requests[i].op.code != WIRE_OP_READ && requests[i].op.code != WIRE_OP_WRITE)
			aim(table, &table->slots, &requests[i]);
	store_run(table->heap->store, requests, count);
	for (size_t i = 0; i < count; i++)
		finish(table, &requests[i]);
	read_unlock(&table->lock);
	return 0;
}

int table_result(const struct table *table, const struct request *request)
{
	if (request->outcome == WIRE_ABSENT)
		return fail(ENOENT, "there is no such key");
	return request->outcome ? store_explain(table->heap->store, request->outcome) : 0;
}

/*
 * A cursor is a short hash, and not a slot's number, so it keeps its meaning when
 * the table grows. An entry lies between its home and the next empty slot.
 */
int table_read_next(struct table *table, uint64_t *cursor, unsigned char **slots, size_t *count)
{
	uint64_t total = table->slots.count, size = slot_bytes(table), step = STEP_BYTES / size;
	uint64_t end = least(*cursor + divide_up(step * NR_HASHES, total), NR_HASHES);
	uint64_t first = home_of(table, *cursor), last = home_of(table, end - 1);
	uint64_t limit = least(last + WIRE_MAX_PROBES, first + total);

	*slots = NULL;
	*count = 0;
	for (uint64_t at = first; at < limit;) {
		uint64_t wanted =
			least((at <= last ? last - at : 0) + TAIL_SLOTS, WINDOW_BYTES / size);
		uint64_t piece = least(least(wanted, limit - at), total - at % total);
		unsigned char *slot = realloc(*slots, (*count + piece) * size);
		int err;

		if (!slot)
			return fail(ENOMEM, "cannot allocate memory to read a hash table into");
		*slots = slot;
		slot += *count * size;
		err = transfer(table, WIRE_OP_READ, at % total, piece, slot);
		if (err)
			return err;
		for (; piece && at < limit; piece--, at++, slot += size)
			if (slot_hash(slot) >= most(*cursor, WIRE_SLOT_TAKEN) &&
			    slot_hash(slot) < end)
				memmove(*slots + (*count)++ * size, slot, size);
			else if (slot_hash(slot) == WIRE_SLOT_EMPTY && at >= last)
				limit = at;
	}
	*cursor = end % NR_HASHES;
	return 0;
}

int table_clear(struct table *table)
{
	uint64_t size = table->slots.count * slot_bytes(table);
	int err = 0;

	for (uint64_t at = 0; !err && at < size; at += WIRE_MAX_SPAN) {
		struct request request =
			make_request(WIRE_OP_CLEAR, table->slots.address + at,
				     least(size - at, WIRE_MAX_SPAN), NULL, 0, NULL);

		err = store_run(table->heap->store, &request, 1);
	}
	table->used = 0;
	store_release(&table->length, 0);
	return err;
}
