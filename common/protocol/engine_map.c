// SPDX-License-Identifier: GPL-2.0 OR MIT
/*
 * The ordered map: a plug-in that every store has, and that uses nothing but what
 * any plug-in gets. It is a skip list. Each entry is one block,
 *
 *	| links, the highest level first | struct node | key | value |
 *
 * and is known by the address of its node. Address 0 stands for the root, which
 * is both before the first entry and after the last.
 */
#include <endian.h>
#include <errno.h>
#include <string.h>

#include "plugins.h"
#include "wire_map.h"

#define LEVELS 16 /* each has a quarter of the entries of the one below */
#define LINK sizeof(uint64_t)

struct root {
	uint64_t first[LEVELS];
	uint64_t last;
	uint64_t dice;
};

_Static_assert(sizeof(struct root) <= FARMEM_ROOT_BYTES, "the root does not fit");

struct node {
	uint64_t previous; /* first, for set_previous() */
	uint16_t key_size, value_size;
	uint32_t height;
};

/* A node and what follows it, as far as one load gets. Most comparisons end within that. */
struct entry {
	struct node node;
	unsigned char start[24];
};

struct key {
	const unsigned char *bytes;
	size_t size; /* at most WIRE_MAP_MAX_BOUND */
};

/* Where a key is, or would go. */
struct place {
	uint64_t before[LEVELS];
	uint64_t address; /* of the first entry that is not below the key */
	struct entry entry;
	bool found;
};

static size_t least(size_t a, size_t b)
{
	return a < b ? a : b;
}

static uint64_t get_next(struct farmem_operation *op, uint64_t address, unsigned int level)
{
	const struct root *root = op->root;
	uint64_t next = root->first[level];

	if (address)
		op->load(op, address - (level + 1) * LINK, &next, LINK);
	return next;
}

static void set_next(struct farmem_operation *op, uint64_t address, unsigned int level,
		     uint64_t next)
{
	struct root *root = op->root;

	if (address)
		op->store(op, address - (level + 1) * LINK, &next, LINK);
	else
		root->first[level] = next;
}

static void set_previous(struct farmem_operation *op, uint64_t address, uint64_t previous)
{
	struct root *root = op->root;

	if (address)
		op->store(op, address, &previous, LINK);
	else
		root->last = previous;
}

/* Loads the @entry at @address, and returns what memcmp() would for its key and @key. */
static int compare(struct farmem_operation *op, uint64_t address, struct entry *entry,
		   struct key key)
{
	unsigned char rest[WIRE_MAP_MAX_BOUND];
	size_t common, seen;
	int order;

	op->load(op, address, entry, sizeof(*entry));
	common = least(entry->node.key_size, key.size);
	seen = least(common, sizeof(entry->start));
	order = memcmp(entry->start, key.bytes, seen);
	if (!order && seen < common) {
		op->load(op, address + sizeof(*entry), rest, common - seen);
		order = memcmp(rest, key.bytes + seen, common - seen);
	}
	return order ?: (int)entry->node.key_size - (int)key.size;
}

static void find(struct farmem_operation *op, struct key key, struct place *place)
{
	uint64_t before = 0, next;
	struct entry entry;

	*place = (struct place){ 0 };
	for (unsigned int level = LEVELS; level--; place->before[level] = before) {
		/* The entry that ended the level above needs no second look. */
		while ((next = get_next(op, before, level)) && next != place->address) {
			int order = compare(op, next, &entry, key);

			if (order >= 0) {
				place->address = next;
				place->entry = entry;
				place->found = !order;
				break;
			}
			before = next;
		}
	}
}

static unsigned int roll_height(struct root *root)
{
	/* Knuth's generator, whose high bits are the good ones. */
	root->dice = root->dice * 6364136223846793005ULL + 1442695040888963407ULL;
	return least(1 + __builtin_clzll(root->dice | 1) / 2, LEVELS);
}

static void insert(struct farmem_operation *op, const struct place *place, struct key key,
		   const void *value, size_t value_size)
{
	struct node node = { place->before[0], key.size, value_size, roll_height(op->root) };
	size_t size = sizeof(node) + key.size + value_size;
	uint64_t address;

	if (size < sizeof(struct entry))
		size = sizeof(struct entry);
	address = op->alloc(op, node.height * LINK + size) + node.height * LINK;
	op->store(op, address, &node, sizeof(node));
	op->store(op, address + sizeof(node), key.bytes, key.size);
	op->store(op, address + sizeof(node) + key.size, value, value_size);
	set_previous(op, get_next(op, place->before[0], 0), address);
	for (unsigned int level = 0; level < node.height; level++) {
		set_next(op, address, level, get_next(op, place->before[level], level));
		set_next(op, place->before[level], level, address);
	}
}

/* The place is then where the key would go. */
static void erase(struct farmem_operation *op, const struct place *place)
{
	unsigned int height = least(place->entry.node.height, LEVELS);

	set_previous(op, get_next(op, place->address, 0), place->before[0]);
	for (unsigned int level = 0; level < height; level++)
		set_next(op, place->before[level], level, get_next(op, place->address, level));
	op->free(op, place->address - height * LINK);
}

static uint64_t value_address(const struct place *place)
{
	return place->address + sizeof(struct node) + place->entry.node.key_size;
}

/* For a request that is a key, which must be in the map. */
static int find_requested(struct farmem_operation *op, struct place *place)
{
	if (op->request_size > WIRE_MAP_MAX_KEY)
		return -EINVAL;
	find(op, (struct key){ op->request, op->request_size }, place);
	return place->found ? 0 : -ENOENT;
}

static int map_get(struct farmem_operation *op)
{
	struct place place;
	__le16 size;
	int err = op->reply_room < sizeof(size) ? -EINVAL : find_requested(op, &place);

	if (err)
		return err;
	size = htole16(place.entry.node.value_size);
	memcpy(op->reply, &size, sizeof(size));
	op->reply_size = sizeof(size);
	if (place.entry.node.value_size <= op->reply_room - sizeof(size)) {
		op->load(op, value_address(&place), (char *)op->reply + sizeof(size),
			 place.entry.node.value_size);
		op->reply_size += place.entry.node.value_size;
	}
	return 0;
}

static int map_put(struct farmem_operation *op)
{
	struct wire_map_entry sizes;
	struct place place;
	size_t value_size;
	struct key key;

	if (op->request_size < sizeof(sizes) || !op->reply_room)
		return -EINVAL;
	memcpy(&sizes, op->request, sizeof(sizes));
	key.bytes = (const unsigned char *)op->request + sizeof(sizes);
	key.size = le16toh(sizes.key_size);
	value_size = le16toh(sizes.value_size);
	if (key.size > WIRE_MAP_MAX_KEY || value_size > WIRE_MAP_MAX_VALUE ||
	    sizeof(sizes) + key.size + value_size != op->request_size)
		return -EINVAL;

	find(op, key, &place);
	*(unsigned char *)op->reply = place.found;
	op->reply_size = 1;
	if (place.found && place.entry.node.value_size == value_size) {
		op->store(op, value_address(&place), key.bytes + key.size, value_size);
		return 0;
	}
	/* If there is then no room for the new entry, the old one comes back. */
	if (place.found)
		erase(op, &place);
	insert(op, &place, key, key.bytes + key.size, value_size);
	return 0;
}

static int map_delete(struct farmem_operation *op)
{
	struct place place;
	int err = find_requested(op, &place);

	if (!err)
		erase(op, &place);
	return err;
}

/* Adds an entry to the reply, if it fits. */
static bool list_entry(struct farmem_operation *op, uint64_t address, const struct node *node)
{
	struct wire_map_entry sizes = { htole16(node->key_size), htole16(node->value_size) };
	unsigned char *end = (unsigned char *)op->reply + op->reply_size;
	size_t size = (size_t)node->key_size + node->value_size;

	if (sizeof(sizes) + size > op->reply_room - op->reply_size)
		return false;
	memcpy(end, &sizes, sizeof(sizes));
	op->load(op, address + sizeof(*node), end + sizeof(sizes), size);
	op->reply_size += sizeof(sizes) + size;
	return true;
}

/* These two return whether the range has more entries than they could list. */
static bool list_upwards(struct farmem_operation *op, struct key from, struct key to, bool bounded,
			 size_t limit)
{
	struct place place;
	struct entry entry;

	find(op, from, &place);
	for (uint64_t address = place.address; address; address = get_next(op, address, 0)) {
		if (compare(op, address, &entry, to) >= 0 && bounded)
			break;
		if (!limit-- || !list_entry(op, address, &entry.node))
			return true;
	}
	return false;
}

static bool list_downwards(struct farmem_operation *op, struct key from, struct key to,
			   bool bounded, size_t limit)
{
	const struct root *root = op->root;
	struct place place = { .before[0] = root->last };
	struct entry entry;

	if (bounded)
		find(op, to, &place);
	for (uint64_t address = place.before[0]; address; address = entry.node.previous) {
		if (compare(op, address, &entry, from) < 0)
			break;
		if (!limit-- || !list_entry(op, address, &entry.node))
			return true;
	}
	return false;
}

static int map_range(struct farmem_operation *op)
{
	struct wire_map_range range;
	struct key from, to;
	unsigned int flags;

	if (op->request_size < sizeof(range) || !op->reply_room)
		return -EINVAL;
	memcpy(&range, op->request, sizeof(range));
	flags = le16toh(range.flags);
	from.size = le16toh(range.from_size);
	to.size = le16toh(range.to_size);
	if (from.size > WIRE_MAP_MAX_BOUND || to.size > WIRE_MAP_MAX_BOUND ||
	    sizeof(range) + from.size + to.size != op->request_size ||
	    flags & ~(WIRE_MAP_BOUNDED | WIRE_MAP_REVERSE))
		return -EINVAL;
	from.bytes = (const unsigned char *)op->request + sizeof(range);
	to.bytes = from.bytes + from.size;

	op->reply_size = 1;
	*(unsigned char *)op->reply = (flags & WIRE_MAP_REVERSE ? list_downwards : list_upwards)(
		op, from, to, flags & WIRE_MAP_BOUNDED,
		least(le16toh(range.limit), WIRE_MAP_MAX_LISTED));
	return 0;
}

static int map_operate(struct farmem_operation *op)
{
	switch (op->code) {
	case WIRE_MAP_GET:
		return map_get(op);
	case WIRE_MAP_PUT:
		return map_put(op);
	case WIRE_MAP_DELETE:
		return map_delete(op);
	case WIRE_MAP_RANGE:
		return map_range(op);
	default:
		return -EINVAL;
	}
}

const struct farmem_plugin map_plugin = {
	.size = sizeof(map_plugin),
	.name = WIRE_MAP_NAME,
	.operate = map_operate,
};
