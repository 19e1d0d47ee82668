// SPDX-License-Identifier: GPL-2.0
/* The store on a block device: slot n is its nth page. */
#include <linux/file.h>
#include <linux/ioprio.h>

#include "backends/backend.h"
#include "core/switches.h"

#define RESERVED_BIOS 64
#define DIRECT_PAGES 16

struct block_store {
	struct farmem_store store;
	struct file *file;
	struct block_device *bdev;
	struct bio_set bios;
	bool direct;
	/* zram's way to free one page, which is far cheaper than a discard. */
	void (*notify_free)(struct block_device *bdev, unsigned long index);
};

struct block_io {
	atomic_t pending;
	int error;
};

static struct block_store *to_block(struct farmem_store *store)
{
	return container_of(store, struct block_store, store);
}

static struct block_io *block_io(struct farmem_io *io)
{
	BUILD_BUG_ON(sizeof(struct block_io) > sizeof(io->private));
	return (struct block_io *)io->private;
}

static void block_free_slot(struct farmem_store *store, u32 slot)
{
	struct block_store *block = to_block(store);

	if (block->notify_free)
		block->notify_free(block->bdev, slot);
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

static void put_io(struct farmem_io *io)
{
	if (atomic_dec_and_test(&block_io(io)->pending))
		end_io(io, block_io(io)->error);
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

/* The parts of a huge page that go in one run lie together, and need only one vector. */
static unsigned int count_vectors(const struct farmem_io_page *pages, unsigned int nr)
{
	return page_folio(pages[0].page) == page_folio(pages[nr - 1].page) ? 1 : nr;
}

/* How many pages from @first on fit in a bio with so many @vectors. */
static unsigned int next_run(const struct farmem_io *io, unsigned int first, unsigned int vectors)
{
	unsigned int nr = farmem_io_run(io, first);

	return count_vectors(io->pages + first, nr) <= vectors ? nr : vectors;
}

static void fill_bio(struct bio *bio, const struct farmem_io_page *pages, unsigned int nr)
{
	unsigned int vectors = count_vectors(pages, nr);

	bio->bi_iter.bi_sector = (sector_t)pages->slot << PAGE_SECTORS_SHIFT;
	for (unsigned int i = 0; i < vectors; i++)
		__bio_add_page(bio, pages[i].page, nr / vectors * PAGE_SIZE, 0);
}

static void submit_run(struct block_store *block, struct farmem_io *io, unsigned int first,
		       unsigned int nr)
{
	struct bio *bio = bio_alloc_bioset(block->bdev, count_vectors(io->pages + first, nr),
					   operation(io) | REQ_ALLOC_CACHE, GFP_NOIO, &block->bios);

	fill_bio(bio, io->pages + first, nr);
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

	*block_io(io) = (struct block_io){ .pending = ATOMIC_INIT(1) };
	blk_start_plug(&plug);
	for (unsigned int i = 0, nr; i < io->nr; i += nr) {
		nr = next_run(io, i, BIO_MAX_VECS);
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
	call.bio.bi_bdev = block->bdev;
	call.bio.bi_end_io = end_direct;
	fill_bio(&call.bio, io->pages + first, nr);
	block->bdev->bd_disk->fops->submit_bio(&call.bio);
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
		nr = next_run(io, i, DIRECT_PAGES);
		error = call_driver(block, io, i, nr);
	}
	end_io(io, error);
}

static void block_submit(struct farmem_store *store, struct farmem_io *io)
{
	struct block_store *block = to_block(store);

	/* Inside another ->submit_bio(), a bio of the driver's would start only after our wait. */
	if (READ_ONCE(block->direct) && !current->bio_list)
		submit_direct(block, io);
	else
		submit_queued(block, io);
}

static void block_discard(struct farmem_store *store, u32 slot, u32 nr)
{
	/* A failed discard costs space, not data. */
	blkdev_issue_discard(to_block(store)->bdev, (sector_t)slot << PAGE_SECTORS_SHIFT,
			     (sector_t)nr << PAGE_SECTORS_SHIFT, GFP_NOIO);
}

static void block_describe(struct farmem_store *store, struct farmem_backend_info *info)
{
	struct block_device *bdev = to_block(store)->bdev;

	info->device.major = MAJOR(bdev->bd_dev);
	info->device.minor = MINOR(bdev->bd_dev);
	info->health = disk_live(bdev->bd_disk) ? FARMEM_HEALTH_OK : FARMEM_HEALTH_DOWN;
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
 * The block layer has nothing to decide for them, and costs as much as the copy.
 */
static bool is_plain_memory(struct block_device *bdev)
{
	struct gendisk *disk = bdev->bd_disk;

	return bdev_synchronous(bdev) && !bdev_is_partition(bdev) && disk->fops->submit_bio &&
	       !disk_to_dev(disk)->parent;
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
	block->file = bdev_file_open_by_dev(
		MKDEV(device->major, device->minor),
		BLK_OPEN_READ | BLK_OPEN_WRITE | BLK_OPEN_RESTRICT_WRITES, block, NULL);
	err = PTR_ERR_OR_ZERO(block->file);
	if (err)
		goto free;
	block->bdev = file_bdev(block->file);
	/* Pages that someone left dirty in the device's cache would land on ours later. */
	err = check_device(block->bdev, slots) ?: sync_blockdev(block->bdev);
	if (err)
		goto close;
	err = bioset_init(&block->bios, RESERVED_BIOS, 0, BIOSET_NEED_BVECS | BIOSET_PERCPU_CACHE);
	if (err)
		goto close;
	if (!bdev_is_partition(block->bdev))
		block->notify_free = block->bdev->bd_disk->fops->swap_slot_free_notify;
	block->store.can_discard = !block->notify_free && bdev_max_discard_sectors(block->bdev);
	block->store.in_memory = bdev_synchronous(block->bdev);
	block->direct = farmem_switches.direct_io && is_plain_memory(block->bdev);
	block->store.ops = &farmem_block_ops;
	return &block->store;

close:
	bdev_fput(block->file);
free:
	kfree(block);
	return ERR_PTR(err);
}

static void block_destroy(struct farmem_store *store)
{
	struct block_store *block = to_block(store);

	bioset_exit(&block->bios);
	bdev_fput(block->file);
	kfree(block);
}

const struct farmem_store_ops farmem_block_ops = {
	.create = block_create,
	.destroy = block_destroy,
	.submit = block_submit,
	.free_slot = block_free_slot,
	.discard = block_discard,
	.describe = block_describe,
};
