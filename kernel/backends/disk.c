// SPDX-License-Identifier: GPL-2.0
/*
 * The block device through which Linux sees a backend as swap. The fault path
 * and the evictors go to the store directly; swapoff, shared memory and the
 * kernel's own reclaim come through here.
 *
 * Only the swap cache reaches the store. Anyone else reads a swap header and
 * then zeros, and cannot write, so the disk shows nobody's memory.
 */
#include <linux/mempool.h>

#include "backends/backend.h"
#include "core/attachment.h"

#define RESERVED_REQUESTS 64
/* Short, as sync(2) and every open of the disk wait for its open_mutex meanwhile. */
#define SWAPOFF_PATIENCE HZ

struct disk_request {
	struct farmem_io io;
	struct farmem_io_page page; /* all of the I/O's, unless it has an array for a huge page */
	struct bio *bio;
	struct work_struct work;
};

static mempool_t requests;
static atomic_t nr_disks;

static u32 first_slot(const struct bio *bio)
{
	return bio->bi_iter.bi_sector >> PAGE_SECTORS_SHIFT;
}

static void finish_request(struct disk_request *request, int error)
{
	struct bio *bio = request->bio;

	mempool_free(request, &requests);
	bio->bi_status = error ? BLK_STS_IOERR : BLK_STS_OK;
	bio_endio(bio);
}

static void transfer_pages(struct disk_request *request)
{
	struct bio *bio = request->bio;

	for (unsigned int i = 0; i < request->io.nr; i++)
		request->io.pages[i] =
			(struct farmem_io_page){ bio_page(bio) + i, first_slot(bio) + i };
	farmem_io_submit(bio->bi_bdev->bd_disk->private_data, &request->io);
}

static void transfer_work(struct work_struct *work)
{
	transfer_pages(container_of(work, struct disk_request, work));
}

static void transfer_done(struct farmem_io *io, int error)
{
	struct disk_request *request = container_of(io, struct disk_request, io);

	if (io->pages != &request->page)
		kfree(io->pages);
	if (error || request->bio->bi_iter.bi_size == io->nr * PAGE_SIZE)
		return finish_request(request, error);
	bio_advance(request->bio, PAGE_SIZE);
	INIT_WORK(&request->work, transfer_work);
	queue_work(farmem_io_wq, &request->work);
}

/* If memory is too short for its array, a huge page goes a page at a time, which needs none. */
static void start_transfer(struct bio *bio)
{
	struct disk_request *request = mempool_alloc(&requests, GFP_NOIO);
	unsigned int nr = bio->bi_iter.bi_size >> PAGE_SHIFT;
	struct farmem_io_page *pages =
		nr > 1 ? kmalloc_array(nr, sizeof(*pages), GFP_NOWAIT | __GFP_NOMEMALLOC) : NULL;

	request->bio = bio;
	request->io.kind = bio_op(bio) == REQ_OP_WRITE ? FARMEM_IO_WRITE : FARMEM_IO_READ;
	request->io.nr = pages ? nr : 1;
	request->io.pages = pages ?: &request->page;
	request->io.done = transfer_done;
	transfer_pages(request);
}

static void discard_work(struct work_struct *work)
{
	struct disk_request *request = container_of(work, struct disk_request, work);
	struct bio *bio = request->bio;
	struct farmem_backend *backend = bio->bi_bdev->bd_disk->private_data;

	backend->store->ops->discard(backend->store, first_slot(bio),
				     bio->bi_iter.bi_size >> PAGE_SHIFT);
	finish_request(request, 0);
}

/* A store may wait for bios of its own, which cannot be done inside ->submit_bio(). */
static void start_discard(struct bio *bio)
{
	struct disk_request *request = mempool_alloc(&requests, GFP_NOIO);

	request->bio = bio;
	INIT_WORK(&request->work, discard_work);
	queue_work(farmem_io_wq, &request->work);
}

/* Only swap's own discards are obeyed. One from blkdiscard would wipe pages that are in use. */
static bool is_swap_discard(struct farmem_backend *backend, const struct bio *bio)
{
	struct farmem_swapdev *dev __free(farmem_swapdev) = farmem_backend_get_swapdev(backend);

	return dev &&
	       farmem_slots_await_discard(dev, first_slot(bio), bio->bi_iter.bi_size >> PAGE_SHIFT);
}

static void read_header(struct farmem_backend *backend, struct bio *bio)
{
	zero_fill_bio(bio);
	if (first_slot(bio) || bio_iovec(bio).bv_len < PAGE_SIZE)
		return;
	farmem_swapdev_fill_header(page_address(bio_page(bio)) + bio_offset(bio), backend->slots);
}

static void disk_submit_bio(struct bio *bio)
{
	struct farmem_backend *backend = bio->bi_bdev->bd_disk->private_data;
	enum req_op op = bio_op(bio);

	if (op == REQ_OP_DISCARD && is_swap_discard(backend, bio))
		return start_discard(bio);
	if ((op == REQ_OP_READ || op == REQ_OP_WRITE) && farmem_bio_is_swap(bio))
		return start_transfer(bio);
	if (op == REQ_OP_READ)
		read_header(backend, bio);
	else
		bio->bi_status = BLK_STS_IOERR;
	bio_endio(bio);
}

static void disk_slot_freed(struct block_device *bdev, unsigned long slot)
{
	struct farmem_backend *backend = bdev->bd_disk->private_data;

	farmem_health_slot_freed(backend, slot);
	if (backend->store->ops->free_slot)
		backend->store->ops->free_slot(backend->store, slot);
}

/*
 * swapoff gives a page up for good if it finds the page's frame in the swap cache with a failed
 * read. A bulk read fails whole, for its good pages too, so none may overlap a swapoff.
 */
bool farmem_disk_hold_off_swapoff(struct farmem_backend *backend)
{
	atomic_inc(&backend->bulk_reads);
	/* Pairs with prepare_swapoff(): it sees our read, or we see its flag. */
	smp_mb__after_atomic();
	if (!READ_ONCE(backend->swapoff_possible))
		return true;
	farmem_disk_allow_swapoff(backend);
	return false;
}

void farmem_disk_allow_swapoff(struct farmem_backend *backend)
{
	if (atomic_dec_and_test(&backend->bulk_reads))
		wake_up_var(&backend->bulk_reads);
}

/* Linux leaves failed reads in the swap cache, though the device may have recovered since. */
static void forget_failed_reads(struct farmem_backend *backend)
{
	struct farmem_swapdev *dev __free(farmem_swapdev) = farmem_backend_get_swapdev(backend);

	if (!dev)
		return;
	farmem_for_each_used_slot(dev, slot)
		farmem_slot_forget_failed_read(dev, slot);
}

/* One of the openers is swapon's. */
static void disk_release(struct gendisk *disk)
{
	struct farmem_backend *backend = disk->private_data;

	if (disk_openers(disk) <= 1)
		WRITE_ONCE(backend->swapoff_possible, false);
}

static int prepare_swapoff(struct farmem_backend *backend)
{
	WRITE_ONCE(backend->swapoff_possible, true);
	/* Pairs with farmem_disk_hold_off_swapoff(). */
	smp_mb();
	if (!wait_var_event_timeout(&backend->bulk_reads, !atomic_read(&backend->bulk_reads),
				    SWAPOFF_PATIENCE)) {
		disk_release(backend->disk);
		return -EBUSY;
	}
	forget_failed_reads(backend);
	return 0;
}

/* swapoff keeps the disk open for writing from start to end. swapon opens it exclusively. */
static int disk_open(struct gendisk *disk, blk_mode_t mode)
{
	struct farmem_backend *backend = disk->private_data;

	if (!capable(CAP_SYS_ADMIN))
		return -EPERM;
	if (backend->dying)
		return -ENXIO;
	if ((mode & BLK_OPEN_WRITE) && !(mode & BLK_OPEN_EXCL))
		return prepare_swapoff(backend);
	return 0;
}

const struct block_device_operations farmem_disk_ops = {
	.owner = THIS_MODULE,
	.open = disk_open,
	.release = disk_release,
	.submit_bio = disk_submit_bio,
	.swap_slot_free_notify = disk_slot_freed,
};

int farmem_disk_create(struct farmem_backend *backend)
{
	/*
	 * Stable writes, because stores compress, checksum and mirror what they are
	 * given. Not synchronous, so that Linux never bypasses the swap cache.
	 */
	struct queue_limits limits = {
		.logical_block_size = PAGE_SIZE,
		.physical_block_size = PAGE_SIZE,
		.features = BLK_FEAT_STABLE_WRITES,
		.max_hw_discard_sectors = backend->store->can_discard ? UINT_MAX : 0,
	};
	struct gendisk *disk = blk_alloc_disk(&limits, NUMA_NO_NODE);
	int err;

	if (IS_ERR(disk))
		return PTR_ERR(disk);
	disk->fops = &farmem_disk_ops;
	disk->flags |= GENHD_FL_NO_PART;
	disk->private_data = backend;
	snprintf(disk->disk_name, sizeof(disk->disk_name), "farmem%u", backend->index);
	set_capacity(disk, (sector_t)backend->slots << PAGE_SECTORS_SHIFT);
	backend->disk = disk;
	err = add_disk(disk);
	if (err)
		put_disk(disk);
	else
		atomic_inc(&nr_disks);
	return err;
}

int farmem_disk_destroy(struct farmem_backend *backend)
{
	struct gendisk *disk = backend->disk;

	scoped_guard(mutex, &disk->open_mutex) {
		if (disk_openers(disk))
			return -EBUSY;
		backend->dying = true;
	}
	del_gendisk(disk);
	put_disk(disk);
	atomic_dec(&nr_disks);
	return 0;
}

bool farmem_disks_exist(void)
{
	return atomic_read(&nr_disks);
}

int farmem_disks_init(void)
{
	return mempool_init_kmalloc_pool(&requests, RESERVED_REQUESTS, sizeof(struct disk_request));
}

void farmem_disks_exit(void)
{
	mempool_exit(&requests);
}
