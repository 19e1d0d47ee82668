// SPDX-License-Identifier: GPL-2.0
/*
 * The store in compressed RAM: each slot is an object in a zsmalloc pool. Linux's zram driver
 * cannot serve, as it neither refuses a page nor tells its size, and indexes every slot up front.
 *
 * Whether a page is worth storing must be known before it is unmapped, and it should be
 * compressed only once. So ->offer() compresses a snapshot and stores it with a digest. The write
 * that follows the unmapping finds that the page still has that digest, and has nothing to do.
 */
#include <linux/percpu_counter.h>
#include <linux/random.h>
#include <linux/sched/mm.h>
#include <linux/slab.h>
#include <linux/unaligned.h>
#include <linux/xxhash.h>

#include "backends/backend.h"
#include "backends/zram.h"
#include "mm/compat/zsmalloc.h"

#define LARGEST_WORTHWHILE (PAGE_SIZE * 3 / 4 - 1)
#define CHUNK_SLOTS 256
/* Pages are stored to free memory, so this must not wait for any. */
#define GFP_STORE (__GFP_KSWAPD_RECLAIM | __GFP_NOWARN)
/* zsmalloc takes a handle from the slab for each object, and a header for each few pages. */
#define HANDLE_BYTES sizeof(unsigned long)
#define HEADER_BYTES_PER_PAGE 16
/* Compact the pool once its holes have grown by max(pool / HOLES_SHARE, MIN_HOLES) bytes. */
#define HOLES_SHARE 64
#define MIN_HOLES SZ_128K

struct object {
	unsigned long handle; /* 0 for none */
	u16 size; /* with the digest; PAGE_SIZE for a page that is stored as it is */
	bool has_digest; /* in its last bytes */
} __packed;

/* The index has a chunk only for as long as one of the chunk's slots has an object. */
struct chunk {
	spinlock_t lock;
	unsigned int used;
	struct object *objects;
};

struct context {
	struct mutex lock;
	void *memory;
	void *state; /* the compressor's, somewhere in @memory */
};

/* One for each CPU. Reads have a context to themselves, so that no fault waits for a write. */
struct stream {
	struct context compressing, decompressing;
	void *snapshot, *buffer; /* under @compressing.lock */
} ____cacheline_aligned;

struct zram_store {
	struct farmem_store store;
	struct farmem_zram_config config;
	const struct farmem_compressor *compressor;
	struct stream *streams;
	unsigned int nr_streams;
	struct zs_pool *pool;
	void __percpu *bounce;
	struct chunk *chunks;
	u32 nr_chunks;
	u64 seed;
	struct farmem_refusals refusals;

	struct percpu_counter object_bytes;
	struct percpu_counter index_bytes; /* chunks and handles */
	size_t fixed_bytes;
	long least_holes; /* since the last compaction */
};

static struct kmem_cache *chunk_cache;

static struct zram_store *to_zram(struct farmem_store *store)
{
	return container_of(store, struct zram_store, store);
}

static struct stream *local_stream(struct zram_store *zram)
{
	return &zram->streams[raw_smp_processor_id() % zram->nr_streams];
}

/* The object stays only for as long as the caller holds the slot. */
static struct object index_lookup(struct zram_store *zram, u32 slot)
{
	struct chunk *chunk = &zram->chunks[slot / CHUNK_SLOTS];

	guard(spinlock)(&chunk->lock);
	return chunk->objects ? chunk->objects[slot % CHUNK_SLOTS] : (struct object){};
}

static void count_object(struct zram_store *zram, const struct object *object, long sign)
{
	percpu_counter_add_batch(&zram->object_bytes, sign * object->size, SZ_256K);
	percpu_counter_add_batch(&zram->index_bytes, object->handle ? sign * HANDLE_BYTES : 0,
				 SZ_4K);
}

/* Exchanges the slot's object for @object. Fails, and changes nothing, for want of a chunk. */
static int index_exchange(struct zram_store *zram, u32 slot, struct object *object)
{
	struct chunk *chunk = &zram->chunks[slot / CHUNK_SLOTS];
	long chunk_bytes = kmem_cache_size(chunk_cache);

	guard(spinlock)(&chunk->lock);
	if (!chunk->objects) {
		if (!object->handle)
			return 0;
		chunk->objects = kmem_cache_zalloc(chunk_cache, GFP_STORE);
		if (!chunk->objects)
			return -ENOMEM;
		percpu_counter_add(&zram->index_bytes, chunk_bytes);
	}
	chunk->used += !!object->handle;
	count_object(zram, object, 1);
	swap(chunk->objects[slot % CHUNK_SLOTS], *object);
	count_object(zram, object, -1);
	chunk->used -= !!object->handle;
	if (!chunk->used) {
		kmem_cache_free(chunk_cache, chunk->objects);
		chunk->objects = NULL;
		percpu_counter_sub(&zram->index_bytes, chunk_bytes);
	}
	return 0;
}

/* Takes @object over, and frees the one that the slot had. */
static int set_object(struct zram_store *zram, u32 slot, struct object object)
{
	int err = index_exchange(zram, slot, &object);

	zs_free(zram->pool, object.handle);
	return err;
}

static void zram_free_slot(struct farmem_store *store, u32 slot)
{
	set_object(to_zram(store), slot, (struct object){});
}

static int store_data(struct zram_store *zram, u32 slot, void *data, size_t size, bool has_digest)
{
	unsigned long handle =
		farmem_zs_store(zram->pool, data, size, GFP_STORE | __GFP_HIGHMEM | __GFP_MOVABLE);

	if (!handle)
		return -ENOMEM;
	return set_object(zram, slot, (struct object){ handle, size, has_digest });
}

/* Compresses into the stream's buffer. Returns the size, or PAGE_SIZE if the compressor fails. */
static size_t compress(struct zram_store *zram, struct stream *stream, const void *data)
{
	size_t size;

	lockdep_assert_held(&stream->compressing.lock);
	size = zram->compressor->compress(stream->compressing.state, zram->config.level, data,
					  stream->buffer);
	return size ?: PAGE_SIZE;
}

static u64 digest(struct zram_store *zram, const void *data)
{
	return xxh64(data, PAGE_SIZE, zram->seed);
}

static bool zram_has_refused(struct farmem_store *store, struct page *page)
{
	return farmem_refusals_have(&to_zram(store)->refusals, page);
}

static int zram_offer(struct farmem_store *store, struct page *page, u32 slot)
{
	struct zram_store *zram = to_zram(store);
	struct stream *stream = local_stream(zram);
	size_t size;

	if (zram_has_refused(store, page))
		return -E2BIG;
	guard(mutex)(&stream->compressing.lock);
	/* The page may change meanwhile, and the digest must be of the very bytes compressed. */
	copy_page(stream->snapshot, page_address(page));
	size = compress(zram, stream, stream->snapshot);
	if (size > LARGEST_WORTHWHILE) {
		farmem_refusals_add(&zram->refusals, page);
		return -E2BIG;
	}
	if (!slot)
		return size;
	put_unaligned(digest(zram, stream->snapshot), (u64 *)(stream->buffer + size));
	return store_data(zram, slot, stream->buffer, size + sizeof(u64), true) ?: size;
}

static u64 zram_time_read(struct farmem_store *store, struct page *page)
{
	struct zram_store *zram = to_zram(store);
	struct stream *stream = local_stream(zram);
	size_t size;
	u64 began;

	guard(mutex)(&stream->compressing.lock);
	copy_page(stream->snapshot, page_address(page));
	size = compress(zram, stream, stream->snapshot);
	if (size > LARGEST_WORTHWHILE)
		return 0;
	guard(mutex)(&stream->decompressing.lock);
	began = ktime_get_ns();
	zram->compressor->decompress(stream->decompressing.state, stream->buffer, size,
				     stream->snapshot);
	return ktime_get_ns() - began;
}

static bool holds_already(struct zram_store *zram, u32 slot, struct page *page)
{
	struct object object = index_lookup(zram, slot);
	u64 stored;
	void *data;

	if (!object.has_digest)
		return false;
	data = farmem_zs_read_begin(zram->pool, object.handle, object.size, zram->bounce);
	stored = get_unaligned((u64 *)(data + object.size - sizeof(u64)));
	farmem_zs_read_end(zram->pool, object.handle, object.size, data);
	return stored == digest(zram, page_address(page));
}

/* Accepts any contents, since the page already has its slot and cannot go elsewhere. */
static int write_page(struct zram_store *zram, u32 slot, struct page *page)
{
	struct stream *stream = local_stream(zram);
	size_t size;

	if (holds_already(zram, slot, page))
		return 0;
	guard(mutex)(&stream->compressing.lock);
	size = compress(zram, stream, page_address(page));
	if (size >= zs_huge_class_size(zram->pool))
		return store_data(zram, slot, page_address(page), PAGE_SIZE, false);
	return store_data(zram, slot, stream->buffer, size, false);
}

static bool unpack(struct zram_store *zram, void *state, struct object object, struct page *page)
{
	void *data = farmem_zs_read_begin(zram->pool, object.handle, object.size, zram->bounce);
	size_t size = object.size - (object.has_digest ? sizeof(u64) : 0);
	bool whole = true;

	if (size == PAGE_SIZE)
		memcpy(page_address(page), data, PAGE_SIZE);
	else
		whole = zram->compressor->decompress(state, data, size, page_address(page));
	farmem_zs_read_end(zram->pool, object.handle, object.size, data);
	return whole;
}

static int read_page(struct zram_store *zram, u32 slot, struct page *page)
{
	struct context *context = &local_stream(zram)->decompressing;
	struct object object = index_lookup(zram, slot);

	if (!object.handle)
		return -ENODATA;
	if (!context->state)
		return unpack(zram, NULL, object, page) ? 0 : -EBADMSG;
	guard(mutex)(&context->lock);
	return unpack(zram, context->state, object, page) ? 0 : -EBADMSG;
}

static void zram_submit(struct farmem_store *store, struct farmem_io *io)
{
	struct zram_store *zram = to_zram(store);
	bool write = io->kind == FARMEM_IO_WRITE;
	/* A write frees memory, even if it is a worker's, so it may use the reserves. */
	unsigned int flags = write ? memalloc_noreclaim_save() : 0;
	int err = 0;

	for (struct farmem_io_page *at = io->pages; !err && at < io->pages + io->nr; at++) {
		err = write ? write_page(zram, at->slot, at->page) :
			      read_page(zram, at->slot, at->page);
		if (io->nr > 1)
			cond_resched();
	}
	memalloc_noreclaim_restore(flags);
	/* A failed write leaves all its pages dirty, so their copies would only take memory. */
	for (unsigned int i = 0; write && err && i < io->nr; i++)
		zram_free_slot(store, io->pages[i].slot);
	farmem_io_done(io, err);
}

static size_t zram_slot_bytes(struct farmem_store *store, u32 slot)
{
	return index_lookup(to_zram(store), slot).size;
}

static long pool_bytes(struct zram_store *zram)
{
	return zs_get_total_pages(zram->pool) * PAGE_SIZE;
}

static long count_holes(struct zram_store *zram)
{
	return pool_bytes(zram) - percpu_counter_sum(&zram->object_bytes);
}

/* Pages that come back leave holes, and zsmalloc closes those only when the machine is short. */
static void zram_tend(struct farmem_store *store)
{
	struct zram_store *zram = to_zram(store);
	long holes = count_holes(zram);

	zram->least_holes = min(zram->least_holes, holes);
	if (holes - zram->least_holes < max(pool_bytes(zram) / HOLES_SHARE, MIN_HOLES))
		return;
	zs_compact(zram->pool);
	zram->least_holes = count_holes(zram);
}

static void zram_describe(struct farmem_store *store, struct farmem_backend_info *info)
{
	struct zram_store *zram = to_zram(store);
	long pool = pool_bytes(zram);

	info->zram = zram->config;
	info->compressed_bytes = percpu_counter_sum_positive(&zram->object_bytes);
	info->pool_bytes = pool + pool / PAGE_SIZE * HEADER_BYTES_PER_PAGE +
			   percpu_counter_sum_positive(&zram->index_bytes);
	info->fixed_bytes =
		zram->fixed_bytes + atomic_long_read(&zram->refusals.nr_tables) * PAGE_SIZE;
}

static void *alloc_fixed(struct zram_store *zram, size_t size)
{
	zram->fixed_bytes += size;
	return kvzalloc(size, GFP_KERNEL | __GFP_RETRY_MAYFAIL | __GFP_NOWARN);
}

static bool init_context(struct zram_store *zram, struct context *context,
			 const struct farmem_workspace *workspace)
{
	size_t size = workspace->size ? workspace->size(zram->config.level) : workspace->bytes;

	if (!size)
		return true;
	context->memory = alloc_fixed(zram, size);
	context->state = context->memory;
	if (context->memory && workspace->init)
		context->state = workspace->init(context->memory, size, zram->config.level);
	return context->state;
}

static bool init_stream(struct zram_store *zram, struct stream *stream)
{
	mutex_init(&stream->compressing.lock);
	mutex_init(&stream->decompressing.lock);
	stream->snapshot = alloc_fixed(zram, PAGE_SIZE);
	stream->buffer = alloc_fixed(zram, FARMEM_COMPRESS_BUFFER);
	return stream->snapshot && stream->buffer &&
	       init_context(zram, &stream->compressing, &zram->compressor->compressing) &&
	       init_context(zram, &stream->decompressing, &zram->compressor->decompressing);
}

static bool init_bounce(struct zram_store *zram)
{
	if (!FARMEM_ZS_BOUNCE_BYTES)
		return true;
	zram->fixed_bytes += FARMEM_ZS_BOUNCE_BYTES * num_possible_cpus();
	zram->bounce = __alloc_percpu(FARMEM_ZS_BOUNCE_BYTES, SMP_CACHE_BYTES);
	return zram->bounce;
}

static bool init_store(struct zram_store *zram, const char *name)
{
	static atomic_t pools;
	char pool_name[sizeof("farmem-4294967295-") + FARMEM_NAME_LEN];

	/* zsmalloc's slab caches need unique names, and two adds of one name may both get here. */
	snprintf(pool_name, sizeof(pool_name), "farmem-%u-%s", atomic_inc_return(&pools), name);
	zram->pool = zs_create_pool(pool_name);
	zram->chunks = alloc_fixed(zram, array_size(zram->nr_chunks, sizeof(*zram->chunks)));
	zram->streams = alloc_fixed(zram, array_size(zram->nr_streams, sizeof(*zram->streams)));
	if (!zram->pool || !zram->chunks || !zram->streams || !init_bounce(zram) ||
	    percpu_counter_init(&zram->object_bytes, 0, GFP_KERNEL) ||
	    percpu_counter_init(&zram->index_bytes, 0, GFP_KERNEL))
		return false;
	for (u32 i = 0; i < zram->nr_chunks; i++)
		spin_lock_init(&zram->chunks[i].lock);
	for (unsigned int i = 0; i < zram->nr_streams; i++)
		if (!init_stream(zram, &zram->streams[i]))
			return false;
	return true;
}

/* Also undoes a partial init_store(). Linux has freed every slot by the end of swapoff. */
static void zram_destroy(struct farmem_store *store)
{
	struct zram_store *zram = to_zram(store);

	for (unsigned int i = 0; zram->streams && i < zram->nr_streams; i++) {
		kvfree(zram->streams[i].compressing.memory);
		kvfree(zram->streams[i].decompressing.memory);
		kvfree(zram->streams[i].snapshot);
		kvfree(zram->streams[i].buffer);
	}
	kvfree(zram->streams);
	kvfree(zram->chunks);
	free_percpu(zram->bounce);
	if (zram->pool)
		zs_destroy_pool(zram->pool);
	percpu_counter_destroy(&zram->object_bytes);
	percpu_counter_destroy(&zram->index_bytes);
	farmem_refusals_destroy(&zram->refusals);
	kfree(zram);
}

static struct farmem_store *zram_create(const char *name, u32 slots, const void *config,
					size_t config_size)
{
	const struct farmem_compressor *compressor;
	struct farmem_zram_config wanted;
	struct zram_store *zram;

	if (config_size != sizeof(wanted))
		return ERR_PTR(-EINVAL);
	memcpy(&wanted, config, sizeof(wanted));
	if (!memchr(wanted.algorithm, '\0', sizeof(wanted.algorithm)))
		return ERR_PTR(-EINVAL);
	compressor =
		farmem_compressor_find(wanted.algorithm, sizeof(wanted.algorithm), &wanted.level);
	if (IS_ERR(compressor))
		return ERR_CAST(compressor);
	zram = kmalloc(sizeof(*zram), GFP_KERNEL);
	if (!zram)
		return ERR_PTR(-ENOMEM);
	*zram = (struct zram_store){
		.store = { .ops = &farmem_zram_ops, .in_memory = true, .takes_ram = true },
		.config = wanted,
		.compressor = compressor,
		.nr_streams = num_online_cpus(),
		.nr_chunks = DIV_ROUND_UP(slots, CHUNK_SLOTS),
		.seed = get_random_u64(),
	};
	xa_init(&zram->refusals.tables);
	if (init_store(zram, name))
		return &zram->store;
	zram_destroy(&zram->store);
	return ERR_PTR(-ENOMEM);
}

const struct farmem_store_ops farmem_zram_ops = {
	.create = zram_create,
	.destroy = zram_destroy,
	.submit = zram_submit,
	.free_slot = zram_free_slot,
	.offer = zram_offer,
	.time_read = zram_time_read,
	.has_refused = zram_has_refused,
	.slot_bytes = zram_slot_bytes,
	.tend = zram_tend,
	.describe = zram_describe,
};

int farmem_zram_init(void)
{
	chunk_cache = kmem_cache_create("farmem_zram_chunk", CHUNK_SLOTS * sizeof(struct object), 0,
					0, NULL);
	return chunk_cache ? 0 : -ENOMEM;
}

void farmem_zram_exit(void)
{
	kmem_cache_destroy(chunk_cache);
}
