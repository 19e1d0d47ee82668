/* SPDX-License-Identifier: GPL-2.0 */
/* Finding far shared memory by its files, whether or not anybody maps it. */
#ifndef FARMEM_MM_FARFILE_H
#define FARMEM_MM_FARFILE_H

#include "mm/swapin.h"

/**
 * farmem_far_file_next() - step through the machine's files of shared memory that have used swap
 * @previous: the last result, which is put, or NULL at first
 *
 * During a swapoff, some files may come twice.
 *
 * Context: May sleep.
 * Return: The next file, which is held with its file system, or NULL at the end.
 */
struct inode *farmem_far_file_next(struct inode *previous);

/**
 * farmem_far_file_put() - leave a loop over the files early
 * @file: the last result of farmem_far_file_next()
 *
 * Context: May sleep.
 */
void farmem_far_file_put(struct inode *file);

/**
 * farmem_far_file_find() - find a file's next pages on a device that are all of one cgroup
 * @file: a file that the caller holds
 * @dev: a device that the caller holds
 * @index: where to begin, in pages; is moved past those found
 * @pages: gets the pages, which have no home yet
 * @most: how many it has room for
 *
 * Context: May sleep.
 * Return: The number of @pages; 0 at the end of the file.
 */
unsigned int farmem_far_file_find(struct inode *file, struct farmem_swapdev *dev, pgoff_t *index,
				  struct farmem_far_page *pages, unsigned int most);

#endif
