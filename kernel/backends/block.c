// SPDX-License-Identifier: GPL-2.0
/*
 * The store on a block device: slot n is its nth page, or that of a file on it.
 * A file's pages go straight to the device, of which the rest is not ours.
 *
 * Nobody else can write to the device or file while it is a store. They can still
 * write below it, to a loop device's file or the disk that has its partition, and a
 * device can lose what it was given. So a page that is read must match a checksum
 * that stayed in RAM. Only zram and RAM disks, with nothing below them, go without.
 */
#include <linux/ioprio.h>
#include <linux/random.h>
#include <linux/vmalloc.h>
#include <linux/xxhash.h>

#include "backends/backend.h"
#include "core/attachment.h"
#include "core/switches.h"
#include "mm/bills.h"
#include "mm/swapfile.h"

#define RESERVED_BIOS 64
#define DIRECT_PAGES 16
/* A longer read is checked by a worker, as it may end in an interrupt. */
#define IRQ_CHECKED_PAGES 64

struct block_store {
	struct farmem_store store;
	struct file *file; /* the claim on a whole device, or NULL */
	struct farmem_swapfile *swapfile; /* otherwise */
	struct bio_set bios;
	bool direct;
	bool barred_partitions;
	u32 *checksums; /* one for each slot, or NULL */
	u64 seed;
	/* zram's way to free one page, which is far cheaper than a discard. */
	void (*notify_free)(struct block_device *bdev, unsigned long index);
};

struct block_io {
	atomic_t pending;
	int error;
	struct work_struct check;
	struct farmem_io *io;
};

const struct blk_holder_ops farmem_block_holder;

static struct block_store *to_block(struct farmem_store *store)
{
	return container_of(store, struct block_store, store);
}

static struct block_io *block_io(struct farmem_io *io)
{
	BUILD_BUG_ON(sizeof(struct block_io) > sizeof(io->private));
	return (struct block_io *)io->private;
}

/* Returns the offset of @slot on the device, in pages. Lowers @nr to the contiguous slots there. */
static sector_t locate_run(const struct block_store *block, u32 slot, unsigned int *nr)
{
	return block->swapfile ? farmem_swapfile_map(block->swapfile, slot, nr) : slot;
}

static sector_t locate(const struct block_store *block, u32 slot)
{
	unsigned int nr = 1;

	return locate_run(block, slot, &nr);
}

static void block_free_slot(struct farmem_store *store, u32 slot)
{
	struct block_store *block = to_block(store);

	if (block->notify_free)
		block->notify_free(block->store.bdev, slot);
}

/*
 * zram frees a slot's old contents only once it has found room for the new. Full of copies that
 * are of no use, it would fail every write for good. The pages are still under writeback here,
 * which holds their slots, and a failed write leaves them dirty.
 */
static void end_io(struct farmem_io *io, int error)
{
	if (error && io->kind == FARMEM_IO_WRITE)
		for (unsigned int i = 0; i < io->nr; i++)
			block_free_slot(io->backend->store, io->pages[i].slot);
	farmem_io_done(io, error);
}

static u32 checksum(const struct block_store *block, struct page *page)
{
	return xxh64(page_address(page), PAGE_SIZE, block->seed);
}

static bool is_intact(const struct block_store *block, struct page *page, u32 slot)
{
	return !block->checksums || READ_ONCE(block->checksums[slot]) == checksum(block, page);
}

static void check_read(struct farmem_io *io)
{
	static DEFINE_RATELIMIT_STATE(limit, DEFAULT_RATELIMIT_INTERVAL, 1);
	struct block_store *block = to_block(io->backend->store);

	for (unsigned int i = 0; i < io->nr; i++) {
		if (is_intact(block, io->pages[i].page, io->pages[i].slot))
			continue;
		if (__ratelimit(&limit))
			pr_err("backend %s: page %llu of %pg no longer holds what was written to it\n",
			       io->backend->name, locate(block, io->pages[i].slot),
			       block->store.bdev);
		return end_io(io, -EBADMSG);
	}
	end_io(io, 0);
}

static void check_work(struct work_struct *work)
{
	check_read(container_of(work, struct block_io, check)->io);
}

static void put_io(struct farmem_io *io)
{
	struct block_io *state = block_io(io);

	if (!atomic_dec_and_test(&state->pending))
		return;
	if (state->error || io->kind == FARMEM_IO_WRITE)
		return end_io(io, state->error);
	if (io->nr <= IRQ_CHECKED_PAGES)
		return check_read(io);
	state->io = io;
	INIT_WORK(&state->check, check_work);
	queue_work(farmem_io_wq, &state->check);
}

static void end_bio(struct bio *bio)
{
	struct farmem_io *io = bio->bi_private;

	if (bio->bi_status)
		WRITE_ONCE(block_io(io)->error, blk_status_to_errno(bio->bi_status));
	bio_put(bio);
	put_io(io);
}

static blk_opf_t operation(const struct farmem_io *io)
{
	return io->kind == FARMEM_IO_WRITE ? REQ_OP_WRITE | REQ_SWAP : REQ_OP_READ;
}

/* The subpages of a huge page in one run are contiguous, and need only one vector. */
static unsigned int count_vectors(const struct farmem_io_page *pages, unsigned int nr)
{
	return nr == 1 || page_folio(pages[0].page) == page_folio(pages[nr - 1].page) ? 1 : nr;
}

/* How many pages from @first on fit in a bio with so many @vectors. */
static unsigned int next_run(const struct block_store *block, const struct farmem_io *io,
			     unsigned int first, unsigned int vectors)
{
	unsigned int nr = farmem_io_run(io, first);

	locate_run(block, io->pages[first].slot, &nr);
	return count_vectors(io->pages + first, nr) <= vectors ? nr : vectors;
}

/* How many of @nr pages one cgroup pays for. */
static unsigned int cut_at_payer(const struct farmem_io_page *pages, unsigned int nr)
{
	struct folio *first = page_folio(pages->page);

	guard(rcu)();
	for (unsigned int i = 1; i < nr && farmem_io_is_billed(); i++)
		if (farmem_memcg_of_folio(page_folio(pages[i].page)) !=
		    farmem_memcg_of_folio(first))
			return i;
	return nr;
}

static void fill_bio(const struct block_store *block, struct bio *bio,
		     const struct farmem_io_page *pages, unsigned int nr)
{
	unsigned int vectors = count_vectors(pages, nr);

	bio->bi_iter.bi_sector = locate(block, pages->slot) << PAGE_SECTORS_SHIFT;
	for (unsigned int i = 0; i < vectors; i++)
		__bio_add_page(bio, pages[i].page, nr / vectors * PAGE_SIZE, 0);
}

static void submit_run(struct block_store *block, struct farmem_io *io, unsigned int first,
		       unsigned int nr)
{
	struct bio *bio = bio_alloc_bioset(block->store.bdev, count_vectors(io->pages + first, nr),
					   operation(io) | REQ_ALLOC_CACHE, GFP_NOIO, &block->bios);

	fill_bio(block, bio, io->pages + first, nr);
	farmem_bio_bill(bio, page_folio(io->pages[first].page));
	bio->bi_end_io = end_bio;
	bio->bi_private = io;
	if (io->kind == FARMEM_IO_PREFETCH)
		bio->bi_ioprio = IOPRIO_PRIO_VALUE(IOPRIO_CLASS_BE, IOPRIO_NR_LEVELS - 1);
	atomic_inc(&block_io(io)->pending);
	submit_bio(bio);
}

static void submit_queued(struct block_store *block, struct farmem_io *io)
{
	struct blk_plug plug;

	atomic_set(&block_io(io)->pending, 1);
	block_io(io)->error = 0;
	if (block->checksums && io->kind == FARMEM_IO_WRITE)
		for (unsigned int i = 0; i < io->nr; i++)
			WRITE_ONCE(block->checksums[io->pages[i].slot],
				   checksum(block, io->pages[i].page));
	blk_start_plug(&plug);
	for (unsigned int i = 0, nr; i < io->nr; i += nr) {
		nr = cut_at_payer(io->pages + i, next_run(block, io, i, BIO_MAX_VECS));
		submit_run(block, io, i, nr);
	}
	blk_finish_plug(&plug);
	put_io(io);
}

struct direct_call {
	struct bio bio;
	struct task_struct *caller; /* while it is inside the driver, and the bio has not ended */
	struct completion ended;
};

static void end_direct(struct bio *bio)
{
	struct direct_call *call = container_of(bio, struct direct_call, bio);

	if (in_task() && READ_ONCE(call->caller) == current)
		WRITE_ONCE(call->caller, NULL);
	else
		complete(&call->ended);
}

static int call_driver(struct block_store *block, struct farmem_io *io, unsigned int first,
		       unsigned int nr)
{
	struct bio_vec vectors[DIRECT_PAGES];
	struct direct_call call;

	call.caller = current;
	init_completion(&call.ended);
	/* Given the device, bio_init() would look up an I/O cgroup that nobody asks about. */
	bio_init(&call.bio, NULL, vectors, DIRECT_PAGES, operation(io));
	call.bio.bi_bdev = block->store.bdev;
	call.bio.bi_end_io = end_direct;
	fill_bio(block, &call.bio, io->pages + first, nr);
	block->store.bdev->bd_disk->fops->submit_bio(&call.bio);
	/* zram has passed the page on to a backing device, for which nobody should wait here. */
	if (unlikely(call.caller)) {
		WRITE_ONCE(block->direct, false);
		WRITE_ONCE(call.caller, NULL);
		wait_for_completion_io(&call.ended);
	}
	return call.bio.bi_status ? -EIO : 0;
}

static void submit_direct(struct block_store *block, struct farmem_io *io)
{
	int error = 0;

	for (unsigned int i = 0, nr; i < io->nr && !error; i += nr) {
		nr = next_run(block, io, i, DIRECT_PAGES);
		error = call_driver(block, io, i, nr);
	}
	end_io(io, error);
}

static void block_submit(struct farmem_store *store, struct farmem_io *io)
{
	struct block_store *block = to_block(store);

	/* Inside another ->submit_bio(), a bio of the driver's would start only after our wait. */
	if (READ_ONCE(block->direct) && !current->bio_list && !farmem_io_is_billed())
		submit_direct(block, io);
	else
		submit_queued(block, io);
}

static void block_discard(struct farmem_store *store, u32 slot, u32 nr)
{
	/* A failed discard costs space, not data. */
	blkdev_issue_discard(store->bdev, (sector_t)slot << PAGE_SECTORS_SHIFT,
			     (sector_t)nr << PAGE_SECTORS_SHIFT, GFP_NOIO);
}

static int block_probe(struct farmem_store *store, enum farmem_io_kind kind, u32 slot,
		       struct page *page)
{
	struct block_store *block = to_block(store);
	struct farmem_io_page target = { page, slot };
	struct bio_vec vector;
	struct bio bio;
	int err;

	bio_init(&bio, block->store.bdev, &vector, 1,
		 kind == FARMEM_IO_WRITE ? REQ_OP_WRITE | REQ_SYNC : REQ_OP_READ);
	fill_bio(block, &bio, &target, 1);
	bio_set_flag(&bio, BIO_QUIET);
	err = submit_bio_wait(&bio);
	bio_uninit(&bio);
	return err ?: !slot || is_intact(block, page, slot) ? 0 : -EBADMSG;
}

static bool block_holds(struct farmem_store *store, u32 slot)
{
	return disk_live(store->bdev->bd_disk);
}

static void block_describe(struct farmem_store *store, struct farmem_backend_info *info)
{
	struct block_device *bdev = store->bdev;

	info->device.major = MAJOR(bdev->bd_dev);
	info->device.minor = MINOR(bdev->bd_dev);
	info->troubles = disk_live(bdev->bd_disk) ? 0 : FARMEM_TROUBLE(GONE);
}

static int check_device(struct block_device *bdev, u32 slots)
{
	if (bdev_read_only(bdev))
		return -EROFS;
	if (bdev->bd_disk->fops == &farmem_disk_ops || bdev_is_zoned(bdev) ||
	    bdev_logical_block_size(bdev) > PAGE_SIZE)
		return -EINVAL;
	return bdev_nr_bytes(bdev) >> PAGE_SHIFT < slots ? -ERANGE : 0;
}

/*
 * zram and RAM disks copy in the caller, and cannot go away while they are open.
 * Unless it is to bill their I/O, the block layer has nothing to decide for them,
 * and costs as much as the copy.
 */
static bool is_plain_memory(struct block_device *bdev)
{
	struct gendisk *disk = bdev->bd_disk;

	return bdev_synchronous(bdev) && !bdev_is_partition(bdev) && disk->fops->submit_bio &&
	       !disk_to_dev(disk)->parent;
}

/*
 * As swapon does: write() and a shared mmap() of the device get ETXTBSY. A redirect refuses
 * discards. BLK_OPEN_RESTRICT_WRITES alone does nothing in a kernel with
 * CONFIG_BLK_DEV_WRITE_MOUNTED, as distributions build it.
 */
static void deny_writes(struct block_store *block, bool deny)
{
	struct inode *inode = block->store.bdev->bd_mapping->host;
	struct gendisk *disk = block->store.bdev->bd_disk;

	inode_lock(inode);
	inode_set_flags(inode, deny ? S_SWAPFILE : 0, S_SWAPFILE);
	inode_unlock(inode);

	/* A new partition would be another inode for the same blocks. */
	guard(mutex)(&disk->open_mutex);
	if (deny)
		block->barred_partitions =
			!bdev_is_partition(block->store.bdev) && !(disk->flags & GENHD_FL_NO_PART);
	if (block->barred_partitions)
		disk->flags ^= GENHD_FL_NO_PART;
}

static int alloc_checksums(struct block_store *block, u32 slots)
{
	if (!block->swapfile && is_plain_memory(block->store.bdev))
		return 0;
	block->seed = get_random_u64();
	/*
	 * Fail rather than kill. No flag says so: Linux 7.0's vmalloc refuses __GFP_RETRY_MAYFAIL,
	 * and __GFP_NORETRY gives up while there is still page cache to reclaim.
	 */
	if (PFN_UP(array_size(slots, sizeof(*block->checksums))) > (u64)si_mem_available())
		return -ENOMEM;
	block->checksums = __vcalloc(slots, sizeof(*block->checksums), GFP_KERNEL | __GFP_NOWARN);
	return block->checksums ? 0 : -ENOMEM;
}

static int init_store(struct block_store *block, u32 slots, const struct farmem_store_ops *ops)
{
	int err = check_device(block->store.bdev, slots) ?: alloc_checksums(block, slots);

	if (err)
		return err;
	block->store.in_memory = bdev_synchronous(block->store.bdev);
	block->store.ops = ops;
	return bioset_init(&block->bios, RESERVED_BIOS, 0, BIOSET_NEED_BVECS | BIOSET_PERCPU_CACHE);
}

/* For a device or a file. Also undoes a creation that failed part of the way. */
static void block_destroy(struct farmem_store *store)
{
	struct block_store *block = to_block(store);

	bioset_exit(&block->bios);
	vfree(block->checksums);
	if (!IS_ERR_OR_NULL(block->file)) {
		deny_writes(block, false);
		bdev_fput(block->file);
	}
	if (!IS_ERR_OR_NULL(block->swapfile))
		farmem_swapfile_unpin(block->swapfile);
	kfree(block);
}

static struct farmem_store *block_create(const char *name, u32 slots, const void *config,
					 size_t config_size)
{
	const struct farmem_block_config *device = config;
	struct block_store *block;
	int err;

	if (config_size != sizeof(*device) || device->major >= BLKDEV_MAJOR_MAX ||
	    device->minor > MINORMASK)
		return ERR_PTR(-EINVAL);
	block = kzalloc(sizeof(*block), GFP_KERNEL);
	if (!block)
		return ERR_PTR(-ENOMEM);
	block->file =
		bdev_file_open_by_dev(MKDEV(device->major, device->minor),
				      BLK_OPEN_READ | BLK_OPEN_WRITE | BLK_OPEN_RESTRICT_WRITES,
				      block, &farmem_block_holder);
	err = PTR_ERR_OR_ZERO(block->file);
	if (err)
		goto destroy;
	block->store.bdev = file_bdev(block->file);
	deny_writes(block, true);
	/* Pages that someone left dirty in the device's cache would land on ours later. */
	err = sync_blockdev(block->store.bdev) ?: init_store(block, slots, &farmem_block_ops);
	if (err)
		goto destroy;
	if (!bdev_is_partition(block->store.bdev))
		block->notify_free = block->store.bdev->bd_disk->fops->swap_slot_free_notify;
	block->store.can_discard =
		!block->notify_free && bdev_max_discard_sectors(block->store.bdev);
	block->store.takes_ram = block->notify_free;
	block->direct = farmem_switches.direct_io && is_plain_memory(block->store.bdev);
	return &block->store;

destroy:
	block_destroy(&block->store);
	return ERR_PTR(err);
}

const struct farmem_store_ops farmem_block_ops = {
	.create = block_create,
	.destroy = block_destroy,
	.submit = block_submit,
	.free_slot = block_free_slot,
	.discard = block_discard,
	.holds = block_holds,
	.probe = block_probe,
	.describe = block_describe,
};

/* Even on zram or a RAM disk there is no discard, ->notify_free() or direct call. */
static struct farmem_store *file_create(const char *name, u32 slots, const void *config,
					size_t config_size)
{
	const struct farmem_file_config *file = config;
	struct block_store *block;
	int err;

	if (config_size != sizeof(*file))
		return ERR_PTR(-EINVAL);
	block = kzalloc(sizeof(*block), GFP_KERNEL);
	if (!block)
		return ERR_PTR(-ENOMEM);
	block->swapfile = farmem_swapfile_pin(file->fd, slots);
	err = PTR_ERR_OR_ZERO(block->swapfile);
	if (err)
		goto destroy;
	block->store.bdev = farmem_swapfile_bdev(block->swapfile);
	err = init_store(block, slots, &farmem_file_ops);
	if (err)
		goto destroy;
	return &block->store;

destroy:
	block_destroy(&block->store);
	return ERR_PTR(err);
}

const struct farmem_store_ops farmem_file_ops = {
	.create = file_create,
	.destroy = block_destroy,
	.submit = block_submit,
	.holds = block_holds,
	.probe = block_probe,
	.describe = block_describe,
};
