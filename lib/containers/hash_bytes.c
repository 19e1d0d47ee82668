// SPDX-License-Identifier: MIT
/*
 * Hash tables whose keys and values have any length. The store knows an entry by
 * a digest of its key. The slot has the key and the value if they fit, and
 * otherwise says where they lie APART.
 *
 * No lock covers an entry. Requests that are run together have no other between
 * them, and that is enough. A change first gets the slot that it replaces, and so
 * learns what it alone must free. A read of what lies apart gets the slot again,
 * and so learns whether that memory was still the entry's.
 */
#include <stdlib.h>
#include <xxhash.h>

#include "hash.h"

#define DIGEST_BYTES sizeof(XXH128_hash_t)
#define LABEL_BYTES (WIRE_HASH_BYTES + DIGEST_BYTES)

/* After a slot's label. The body follows: a key and a value, or a struct apart. */
struct head {
	uint32_t checksum; /* of the rest of the slot, seeded from the digest */
	uint32_t key_size;
	uint64_t value_size;
} __attribute__((packed, may_alias));

struct apart {
	uint64_t address; /* of the key, which the value follows */
	uint64_t checksum; /* of the value */
} __attribute__((packed, may_alias));

static const struct hash_kind bytes_kind;

static struct head *head_of(const unsigned char *slot)
{
	return (struct head *)(slot + LABEL_BYTES);
}

static unsigned char *body_of(const unsigned char *slot)
{
	return (unsigned char *)(head_of(slot) + 1);
}

static struct apart *apart_of(const unsigned char *slot)
{
	return (struct apart *)body_of(slot);
}

static size_t body_room(const struct farmem_hash *hash)
{
	return hash->table.width - DIGEST_BYTES - sizeof(struct head);
}

static uint64_t entry_bytes(const unsigned char *slot)
{
	return head_of(slot)->key_size + head_of(slot)->value_size;
}

static bool is_apart(const struct farmem_hash *hash, const unsigned char *slot)
{
	return entry_bytes(slot) > body_room(hash);
}

static uint64_t seeded_checksum(const unsigned char *slot, const void *bytes, size_t size)
{
	uint64_t seed;

	memcpy(&seed, slot + LABEL_BYTES - sizeof(seed), sizeof(seed));
	return XXH3_64bits_withSeed(bytes, size, seed);
}

static uint32_t slot_checksum(const struct farmem_hash *hash, const unsigned char *slot)
{
	const unsigned char *start = slot + LABEL_BYTES + sizeof(head_of(slot)->checksum);
	size_t body = is_apart(hash, slot) ? sizeof(struct apart) : entry_bytes(slot);

	return seeded_checksum(slot, start, body_of(slot) + body - start);
}

static int fail_changed(void)
{
	return fail(EBADMSG, "a value came back from the store changed");
}

static int check_slot(const struct farmem_hash *hash, const unsigned char *slot)
{
	return head_of(slot)->checksum == slot_checksum(hash, slot) ? 0 : fail_changed();
}

/* A slot that the store has damaged could name another's memory, so its own is left. */
static void release(struct farmem_hash *hash, const unsigned char *slot)
{
	if (is_apart(hash, slot) && head_of(slot)->checksum == slot_checksum(hash, slot))
		space_free(hash->table.heap->space, apart_of(slot)->address, entry_bytes(slot));
}

/* Room for the requests that move an entry which lies apart, and for @more. */
static struct request *allocate_requests(const unsigned char *slot, size_t more)
{
	return allocate(divide_up(entry_bytes(slot), PIECE_BYTES) + 1 + more,
			sizeof(struct request));
}

static struct request *make_entry_transfer(struct request *requests, enum wire_opcode code,
					   const unsigned char *slot, const void *key,
					   const void *value)
{
	uint64_t address = apart_of(slot)->address, key_size = head_of(slot)->key_size;

	requests = make_transfer(requests, code, address, key, key_size);
	return make_transfer(requests, code, address + key_size, value, head_of(slot)->value_size);
}

/* Reads what lies apart, and @slot again. Returns -EAGAIN if that is now another entry's. */
static int read_apart(struct farmem_hash *hash, unsigned char *slot, void *key, void *value)
{
	unsigned char before[sizeof(struct head) + sizeof(struct apart)];
	struct request *requests = allocate_requests(slot, 1), *get;
	int err;

	if (!requests)
		return -ENOMEM;
	memcpy(before, head_of(slot), sizeof(before));
	get = make_entry_transfer(requests, WIRE_OP_READ, slot, key, value);
	*get = table_request(&hash->table, hash->get, slot, NULL);
	err = table_run(&hash->table, requests, get + 1 - requests) ?:
		      table_result(&hash->table, get)		    ?:
								      check_slot(hash, slot);
	if (!err && memcmp(before, head_of(slot), sizeof(before)))
		err = -EAGAIN;
	for (const struct request *read = requests; !err && read < get; read++)
		err = table_result(&hash->table, read);
	free(requests);
	if (!err &&
	    apart_of(slot)->checksum != seeded_checksum(slot, value, head_of(slot)->value_size))
		return fail_changed();
	return err;
}

static XXH128_hash_t digest_of(const struct farmem_hash *hash, const void *key, size_t key_size)
{
	return XXH3_128bits_withSeed(key, key_size, hash->seed);
}

static int check_call(const struct farmem_hash *hash, size_t key_size)
{
	if (key_size > UINT32_MAX)
		return fail(EINVAL, "a key has under 4 GiB, not %zu bytes", key_size);
	return hash_check_kind(hash, &bytes_kind);
}

/* Makes @room the value's @size, and fails if it was less. */
static int claim_room(size_t *room, size_t size)
{
	size_t had = *room;

	*room = size;
	if (size > had)
		return fail(EMSGSIZE, "the value has %zu bytes, and there is room for %zu", size,
			    had);
	return 0;
}

/* The key is compared too, so not even equal digests can give another key's value. */
static int take_value(struct farmem_hash *hash, unsigned char *slot, const struct entry *wanted,
		      void *value, size_t *value_size)
{
	size_t key_size = wanted->key_size;
	unsigned char *key = body_of(slot), *copy = NULL;
	int err = head_of(slot)->key_size == key_size ?
			  claim_room(value_size, head_of(slot)->value_size) :
			  fail_changed();

	if (!err && is_apart(hash, slot)) {
		key = copy = allocate(key_size, 1);
		err = key ? read_apart(hash, slot, key, value) : -ENOMEM;
	} else if (!err) {
		copy_bytes(value, key + key_size, *value_size);
	}
	if (!err && memcmp(key, wanted->key, key_size))
		err = fail_changed();
	free(copy);
	return err;
}

static int get_far(struct thread *thread, struct farmem_hash *hash, XXH128_hash_t digest,
		   struct entry *entry, void *value, size_t *value_size)
{
	uint64_t version = cache_version(&hash->cache, digest.low64);
	unsigned char *slot = thread_scratch(thread, slot_bytes(&hash->table));
	size_t room = *value_size;
	struct request get;
	int err;

	if (!slot)
		return -ENOMEM;
	add_relaxed(&thread->heap->counters.fetches, 1);
	table_label(&hash->table, slot, digest.low64, &digest);
	get = table_request(&hash->table, hash->get, slot, NULL);
	err = table_run(&hash->table, &get, 1)	       ?:
		      table_result(&hash->table, &get) ?:
							 check_slot(hash, slot);
	if (err)
		return err;
	while ((err = take_value(hash, slot, entry, value, value_size)) == -EAGAIN)
		*value_size = room;
	if (err)
		return err;
	entry->value = value;
	entry->value_size = *value_size;
	cache_add(thread, &hash->cache, digest.low64, version, entry);
	return 0;
}

int farmem_hash_get_bytes(struct farmem_thread *thread, struct farmem_hash *hash, const void *key,
			  size_t key_size, void *value, size_t *value_size)
{
	struct entry entry = { .key = key_size ? key : "", .key_size = key_size };
	int err = check_call(hash, key_size);
	XXH128_hash_t digest;
	bool cached;

	if (err)
		return err;
	digest = digest_of(hash, key, key_size);
	farmem_enter(thread);
	cached = cache_get(thread_of(thread), &hash->cache, digest.low64, &entry);
	if (cached && !(err = claim_room(value_size, entry.value_size)))
		copy_bytes(value, entry.value, entry.value_size);
	farmem_leave(thread);
	return cached ? err : get_far(thread_of(thread), hash, digest, &entry, value, value_size);
}

/*
 * Runs the @count requests, and after them a put or delete of @slot, which is followed
 * by room for a second slot. @requests has room for two more.
 */
static int change(struct farmem_hash *hash, XXH128_hash_t digest, enum wire_opcode code,
		  unsigned char *slot, struct request *requests, size_t count)
{
	unsigned char *old = slot + slot_bytes(&hash->table), was = 0;
	struct request *get = requests + count, *last = get + 1;
	int err;

	memcpy(old, slot, LABEL_BYTES);
	*get = table_request(&hash->table, hash->get, old, NULL);
	*last = table_request(&hash->table, code, slot, &was);
	cache_begin_change(&hash->cache, digest.low64);
	err = table_run(&hash->table, requests, count + 2) ?: table_result(&hash->table, last);
	cache_end_change(&hash->cache, digest.low64);
	if (!err && !get->outcome && is_apart(hash, old)) {
		release(hash, old);
		log_unstick(hash->table.heap);
	}
	return err;
}

static int put_apart(struct farmem_hash *hash, XXH128_hash_t digest, unsigned char *slot,
		     const void *key, const void *value)
{
	struct request *requests;
	uint64_t address = 0;
	int err = space_alloc(hash->table.heap->space, entry_bytes(slot), false, &address);

	if (err)
		return err;
	*apart_of(slot) =
		(struct apart){ address, seeded_checksum(slot, value, head_of(slot)->value_size) };
	head_of(slot)->checksum = slot_checksum(hash, slot);
	requests = allocate_requests(slot, 2);
	err = requests ? change(hash, digest, WIRE_OP_PUT, slot, requests,
				make_entry_transfer(requests, WIRE_OP_WRITE, slot, key, value) -
					requests) :
			 -ENOMEM;
	free(requests);
	if (err) {
		release(hash, slot);
		errno = -err;
	}
	return err;
}

/* Returns a slot that is zeros after its label, with room for another behind it. */
static unsigned char *begin_change(struct farmem_thread *thread, struct farmem_hash *hash,
				   const void *key, size_t key_size, XXH128_hash_t *digest)
{
	size_t size = slot_bytes(&hash->table);
	unsigned char *slot;

	if (check_call(hash, key_size))
		return NULL;
	slot = thread_scratch(thread_of(thread), 2 * size);
	if (!slot)
		return NULL;
	*digest = digest_of(hash, key, key_size);
	memset(slot, 0, size);
	table_label(&hash->table, slot, digest->low64, digest);
	return slot;
}

int farmem_hash_put_bytes(struct farmem_thread *thread, struct farmem_hash *hash, const void *key,
			  size_t key_size, const void *value, size_t value_size)
{
	struct request requests[2];
	XXH128_hash_t digest;
	unsigned char *slot = begin_change(thread, hash, key, key_size, &digest);

	if (!slot)
		return -errno;
	if (value_size >> SPACE_BITS)
		return fail(ENOSPC, "a heap has at most 4 TiB in its store");
	*head_of(slot) = (struct head){ 0, key_size, value_size };
	if (is_apart(hash, slot))
		return put_apart(hash, digest, slot, key, value);
	copy_bytes(body_of(slot), key, key_size);
	copy_bytes(body_of(slot) + key_size, value, value_size);
	head_of(slot)->checksum = slot_checksum(hash, slot);
	return change(hash, digest, WIRE_OP_PUT, slot, requests, 0);
}

int farmem_hash_delete_bytes(struct farmem_thread *thread, struct farmem_hash *hash,
			     const void *key, size_t key_size)
{
	struct request requests[2];
	XXH128_hash_t digest;
	unsigned char *slot = begin_change(thread, hash, key, key_size, &digest);

	return slot ? change(hash, digest, WIRE_OP_DELETE, slot, requests, 0) : -errno;
}

static int visit_once(struct farmem_hash *hash, unsigned char *slot, farmem_hash_visitor *visit,
		      void *context)
{
	size_t key_size = head_of(slot)->key_size;
	unsigned char *key = body_of(slot), *copy = NULL;
	XXH128_hash_t digest;
	int err = 0;

	if (is_apart(hash, slot)) {
		key = copy = allocate(entry_bytes(slot), 1);
		err = key ? read_apart(hash, slot, key, key + key_size) : -ENOMEM;
	}
	if (!err) {
		digest = digest_of(hash, key, key_size);
		err = memcmp(&digest, slot + WIRE_HASH_BYTES, DIGEST_BYTES) ? fail_changed() : 0;
	}
	if (!err)
		visit(context, key, key_size, key + key_size, head_of(slot)->value_size);
	free(copy);
	return err;
}

static int visit_slot(struct farmem_hash *hash, unsigned char *slot, farmem_hash_visitor *visit,
		      void *context)
{
	int err = check_slot(hash, slot);

	if (err)
		return err;
	do
		err = visit_once(hash, slot, visit, context);
	while (err == -EAGAIN);
	return err == -ENOENT ? 0 : err;
}

static const struct hash_kind bytes_kind = {
	visit_slot,
	release,
	"this table's keys have any length; use the calls that end in _bytes",
};

/* A slot is padded with zeros, which need not travel unless the server is of release 0.1. */
static enum wire_opcode choose_get(struct farmem_hash *hash)
{
	struct request request = make_request(WIRE_OP_GET_TRIMMED, 0, 0, NULL, 0, NULL);

	store_run(hash->table.heap->store, &request, 1);
	return request.outcome == WIRE_UNKNOWN ? WIRE_OP_GET : WIRE_OP_GET_TRIMMED;
}

struct farmem_hash *farmem_hash_new_bytes(struct farmem_thread *thread, size_t usual_size,
					  size_t expected)
{
	size_t body = most(usual_size, sizeof(struct apart));
	struct farmem_hash *hash;

	if (usual_size > FARMEM_MAX_OBJECT) {
		set_error(EINVAL, "usual_size is at most %d; larger entries fit all the same",
			  FARMEM_MAX_OBJECT);
		return NULL;
	}
	/* Many entries are smaller than their slots, and the index must have room for those. */
	hash = hash_create(thread, &bytes_kind, body / 2, DIGEST_BYTES,
			   DIGEST_BYTES + sizeof(struct head) + body, expected);
	if (hash)
		hash->get = choose_get(hash);
	return hash;
}
