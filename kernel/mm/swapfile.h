/* SPDX-License-Identifier: GPL-2.0 */
/* A file whose blocks its file system keeps in place, so that bios can go straight to them. */
#ifndef FARMEM_MM_SWAPFILE_H
#define FARMEM_MM_SWAPFILE_H

#include <linux/blkdev.h>

struct farmem_swapfile;

/**
 * farmem_swapfile_pin() - take a file as swapon does, without making it a swap area
 * @fd: the calling process's descriptor, open for reading and writing
 * @pages: how many pages the file must hold
 *
 * Until farmem_swapfile_unpin(), nobody can write, truncate, delete, share or move the file's
 * blocks, nor unmount its file system.
 *
 * Context: Sleeps, for the file's dirty pages too.
 * Return: The file, or an ERR_PTR() with an error that struct farmem_file_config lists.
 */
struct farmem_swapfile *farmem_swapfile_pin(int fd, u32 pages);

/**
 * farmem_swapfile_unpin() - undo farmem_swapfile_pin()
 * @swapfile: the file
 *
 * Context: May sleep.
 */
void farmem_swapfile_unpin(struct farmem_swapfile *swapfile);

/**
 * farmem_swapfile_bdev() - the device that has a file's blocks
 * @swapfile: the file
 *
 * Context: Any context.
 * Return: The device, which the file system keeps open for as long as the file is pinned.
 */
struct block_device *farmem_swapfile_bdev(const struct farmem_swapfile *swapfile);

/**
 * farmem_swapfile_map() - find where pages of a file are on its device
 * @swapfile: the file
 * @page: the first of the pages
 * @nr: how many there are, which is cut to those that lie together
 *
 * Context: Any context.
 * Return: The place of @page, counted in pages.
 */
sector_t farmem_swapfile_map(const struct farmem_swapfile *swapfile, u32 page, unsigned int *nr);

#endif
