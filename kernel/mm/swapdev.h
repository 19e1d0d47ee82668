/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Swap devices and their slots. A slot holds one page, and is named by its device and its number.
 * Slot 0 never holds one. A page that has come back and still has its slot has a kept copy there.
 */
#ifndef FARMEM_MM_SWAPDEV_H
#define FARMEM_MM_SWAPDEV_H

#include <linux/blkdev.h>
#include <linux/module.h>
#include <linux/swap.h>
#include <linux/swapops.h>

/* Any of Linux's swap areas, ours or not. To hold one keeps swapoff from ending. */
struct farmem_swapdev;

#define FARMEM_SWAPDEV_TYPES MAX_SWAPFILES

/* Without padding, or an evictor's pipeline would take 64 KiB and not 32. */
struct farmem_io_page {
	struct page *page;
	u32 slot;
} __packed __aligned(4);

/* A snapshot. A slot that is free, or past the end of its device, has none of these. */
struct farmem_slot_state {
	bool used : 1;
	bool cached : 1; /* its page is in the swap cache, or on its way in or out */
	bool owned : 1; /* some page table or file points at it */
	bool one_owner : 1; /* exactly one does */
};

/* For mm/ and hooks/ alone. */
#define farmem_si(dev) ((struct swap_info_struct *)(dev))

/**
 * farmem_swapdev_get() - hold a swap device
 * @type: Linux's number for it, below FARMEM_SWAPDEV_TYPES
 *
 * Context: Any context.
 * Return: The device, or NULL if none of that type is swapped on.
 */
struct farmem_swapdev *farmem_swapdev_get(unsigned int type);

/**
 * farmem_swapdev_hold() - hold a device once more
 * @dev: a device that the caller holds
 *
 * Context: Any context.
 */
static inline void farmem_swapdev_hold(struct farmem_swapdev *dev)
{
	percpu_ref_get(&farmem_si(dev)->users);
}

/**
 * farmem_swapdev_put() - end a hold on a device
 * @dev: the device
 *
 * Context: Any context.
 */
static inline void farmem_swapdev_put(struct farmem_swapdev *dev)
{
	put_swap_device(farmem_si(dev));
}

DEFINE_FREE(farmem_swapdev, struct farmem_swapdev *, if (_T) farmem_swapdev_put(_T))

/**
 * farmem_swapdev_get_next() - step through all swap devices
 * @previous: the last result, which is put, or NULL at first
 *
 * Context: Any context.
 * Return: The next device, held, or NULL at the end.
 */
struct farmem_swapdev *farmem_swapdev_get_next(struct farmem_swapdev *previous);

/* The body holds each device, and must put it to leave the loop early. */
#define farmem_for_each_swapdev(dev) \
	for (struct farmem_swapdev *dev = NULL; (dev = farmem_swapdev_get_next(dev)) != NULL;)

/**
 * farmem_swapdev_type() - Linux's number for a device
 * @dev: a device that the caller holds
 *
 * Context: Any context.
 * Return: The number, which another device may have after a swapoff.
 */
static inline unsigned int farmem_swapdev_type(struct farmem_swapdev *dev)
{
	return farmem_si(dev)->type;
}

/**
 * farmem_swapdev_private() - tell the module's own devices from others
 * @dev: a device that the caller holds
 *
 * Context: Any context.
 * Return: The private data of the device's disk if the module made that disk, or else NULL.
 */
static inline void *farmem_swapdev_private(struct farmem_swapdev *dev)
{
	struct block_device *bdev = farmem_si(dev)->bdev;

	return bdev && bdev->bd_disk->fops->owner == THIS_MODULE ? bdev->bd_disk->private_data :
								   NULL;
}

/**
 * farmem_swapdev_is_leaving() - test for a swapoff
 * @dev: a device that the caller holds
 *
 * Context: Any context.
 * Return: True if swapoff has begun.
 */
static inline bool farmem_swapdev_is_leaving(struct farmem_swapdev *dev)
{
	return !(READ_ONCE(farmem_si(dev)->flags) & SWP_WRITEOK);
}

/**
 * farmem_swapdev_used_slots() - count the slots in use
 * @dev: a device that the caller holds
 *
 * Context: Any context.
 * Return: The count.
 */
long farmem_swapdev_used_slots(struct farmem_swapdev *dev);

/**
 * farmem_swapdev_free_slots() - count the slots that could be given out
 * @dev: a device that the caller holds
 *
 * Context: Any context.
 * Return: The count, which is 0 during a swapoff.
 */
long farmem_swapdev_free_slots(struct farmem_swapdev *dev);

/**
 * farmem_swapdev_fits_thp() - test whether a huge page could go to a device whole
 * @dev: a device that the caller holds
 *
 * Context: Any context.
 * Return: True if the device has a free run of slots for one, just now.
 */
bool farmem_swapdev_fits_thp(struct farmem_swapdev *dev);

/**
 * farmem_swapdev_claim() - make one of the module's devices ours alone
 * @dev: a device that the caller holds
 *
 * Linux then allocates no slot from it, and faults on its type are redirected. Linux undoes the
 * first after a failed swapoff, so whoever gets one of its slots by mistake claims it again.
 *
 * Context: Any context but an interrupt.
 */
void farmem_swapdev_claim(struct farmem_swapdev *dev);

/**
 * farmem_swapdev_was_claimed() - test whether a type is, or once was, one of the module's devices
 * @type: a number up to FARMEM_SWAPDEV_TYPES
 *
 * Context: Any context.
 * Return: True if a device of that type has been claimed since the module was loaded.
 */
bool farmem_swapdev_was_claimed(unsigned int type);

/**
 * farmem_bio_is_swap() - tell Linux's own swap I/O from anybody else's request
 * @bio: a read or a write on the disk of a claimed device
 *
 * Context: As @bio is submitted.
 * Return: True if it is for all of one folio in the swap cache, at that folio's slot. Swap I/O on a
 * claimed device is never for more, since a read of several would fail for all. A read of a slot
 * that has no owner does not count: nobody will see what it gets.
 */
bool farmem_bio_is_swap(struct bio *bio);

/**
 * farmem_swapdev_fill_header() - make the first page of a disk that swapon will accept
 * @header: a page of zeros
 * @slots: the size of the disk
 *
 * Context: Any context.
 */
void farmem_swapdev_fill_header(void *header, u32 slots);

/**
 * farmem_slot_state() - read what a slot is used for
 * @dev: a device that the caller holds
 * @slot: any number
 *
 * Context: Any context. Nothing keeps the state from changing.
 * Return: The state.
 */
struct farmem_slot_state farmem_slot_state(struct farmem_swapdev *dev, u32 slot);

/**
 * farmem_slot_is_zero() - test whether a slot stands for a page of zeros, which was never written
 * @dev: a device that the caller holds
 * @slot: the slot of a folio that the caller has locked
 *
 * Context: Any context.
 * Return: True if it does.
 */
bool farmem_slot_is_zero(struct farmem_swapdev *dev, u32 slot);

/**
 * farmem_slot_next_used() - step through the slots in use
 * @dev: a device that the caller holds
 * @previous: the last result, or 0 at first
 *
 * Context: May sleep.
 * Return: The next slot, or 0 at the end.
 */
u32 farmem_slot_next_used(struct farmem_swapdev *dev, u32 previous);

#define farmem_for_each_used_slot(dev, slot) \
	for (u32 slot = 0; (slot = farmem_slot_next_used(dev, slot)) != 0;)

/**
 * farmem_slot_memcg() - find the cgroup that is charged for a slot
 * @dev: a device that the caller holds
 * @slot: one of its slots
 *
 * Context: Process context, under RCU, and not while Linux frees a slot.
 * Return: The cgroup, or NULL.
 */
struct mem_cgroup *farmem_slot_memcg(struct farmem_swapdev *dev, u32 slot);

/**
 * farmem_slots_await_discard() - tell Linux's own discard of free slots from anybody else's
 * @dev: a device that the caller holds
 * @slot: the first of the slots
 * @nr: how many there are
 *
 * Context: Any context.
 * Return: True if Linux is discarding exactly these, so that none of them holds a page.
 */
bool farmem_slots_await_discard(struct farmem_swapdev *dev, u32 slot, unsigned int nr);

/**
 * farmem_slot_get_kept() - find the page of which a slot is only the kept copy
 * @dev: a device that the caller holds
 * @slot: any number
 *
 * Context: Any context but an interrupt.
 * Return: A reference to the folio, which is not locked, or NULL if the slot is anything else.
 */
struct folio *farmem_slot_get_kept(struct farmem_swapdev *dev, u32 slot);

/**
 * farmem_slot_distrust_copy() - dirty a slot's page if it is in memory, so that it is written again
 * @dev: a device that the caller holds
 * @slot: one of its slots
 *
 * Context: Any context but an interrupt.
 */
void farmem_slot_distrust_copy(struct farmem_swapdev *dev, u32 slot);

/**
 * farmem_slot_forget_failed_read() - drop the frame that a failed read of a slot has left, if any
 * @dev: a device that the caller holds
 * @slot: one of its slots
 *
 * An error is for the access that met it. The next access may find the backend well again.
 *
 * Context: Process context, with no folio locked. Does not wait.
 */
void farmem_slot_forget_failed_read(struct farmem_swapdev *dev, u32 slot);

/**
 * farmem_folio_has_slot() - test whether a folio is in the swap cache
 * @folio: a folio that the caller holds
 *
 * Context: Any context. Only the folio's lock keeps the answer true.
 * Return: True if it has a slot on any device.
 */
static inline bool farmem_folio_has_slot(struct folio *folio)
{
	return folio_test_swapcache(folio);
}

/**
 * farmem_folio_has_slot_on() - test whether a folio has a slot on one device
 * @dev: a device that the caller holds
 * @folio: a folio that the caller holds
 *
 * Context: Any context. Only the folio's lock keeps the answer true.
 * Return: True if it has.
 */
static inline bool farmem_folio_has_slot_on(struct farmem_swapdev *dev, struct folio *folio)
{
	return folio_test_swapcache(folio) && swp_type(folio->swap) == farmem_swapdev_type(dev);
}

/**
 * farmem_folio_has_far_slot() - test whether a folio may have a slot on one of the module's devices
 * @folio: a folio that the caller holds
 *
 * Context: Any context. Only the folio's lock keeps the answer true.
 * Return: True if it has a slot on a type that was claimed.
 */
bool farmem_folio_has_far_slot(struct folio *folio);

/**
 * farmem_folio_slot() - the slot of a folio's first page; the others follow
 * @folio: a folio that has a slot
 *
 * Context: The folio is locked, or under writeback.
 * Return: The slot.
 */
static inline u32 farmem_folio_slot(struct folio *folio)
{
	return swp_offset(folio->swap);
}

/**
 * farmem_folio_free_slot() - give up a folio's kept copy
 * @folio: the folio
 *
 * Context: Process context. The caller has the folio's lock.
 * Return: False if it has no slot, is being written, or some page table still points at the slot.
 */
bool farmem_folio_free_slot(struct folio *folio);

#endif
