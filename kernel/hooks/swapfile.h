/* SPDX-License-Identifier: GPL-2.0 */
/* A file whose blocks its file system keeps in place, so that bios can go straight to them. */
#ifndef FARMEM_SWAPFILE_H
#define FARMEM_SWAPFILE_H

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
 * Return: the file, or an ERR_PTR() with an error that struct farmem_file_config lists.
 */
struct farmem_swapfile *farmem_swapfile_pin(int fd, u32 pages);
void farmem_swapfile_unpin(struct farmem_swapfile *swapfile);

/* The file system keeps the device open for as long as the file is pinned. */
struct block_device *farmem_swapfile_bdev(const struct farmem_swapfile *swapfile);

/* Any context. Where @page is on the device, in pages. Cuts @nr to those that lie together. */
sector_t farmem_swapfile_map(const struct farmem_swapfile *swapfile, u32 page, unsigned int *nr);

#endif
