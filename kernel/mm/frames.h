/* SPDX-License-Identifier: GPL-2.0 */
/* Page frames that hold no page. */
#ifndef FARMEM_MM_FRAMES_H
#define FARMEM_MM_FRAMES_H

#include <linux/mm_types.h>

/**
 * farmem_frames_init() - let Linux shrink the CPUs' caches of frames
 *
 * Context: Module load.
 * Return: 0 or -ENOMEM.
 */
int farmem_frames_init(void);

/**
 * farmem_frames_exit() - undo farmem_frames_init(), and free the cached frames
 *
 * Context: Module unload, or a failed load. Sleeps.
 */
void farmem_frames_exit(void);

/**
 * farmem_frame_alloc_on() - allocate a movable frame on one node and no other
 * @nid: the node
 * @gfp: how hard to try
 *
 * Context: Sleeps if @gfp allows.
 * Return: The frame, or NULL.
 */
struct folio *farmem_frame_alloc_on(int nid, gfp_t gfp);

/**
 * farmem_frame_blank() - do to a frame's flags and fields what freeing and allocating it would
 * @folio: an unlocked frame that only the caller holds; its bytes stay
 *
 * Context: Any context.
 */
void farmem_frame_blank(struct folio *folio);

/**
 * farmem_frames_free_on() - count the frames that can be had without waking a node's kswapd
 * @nid: the node
 *
 * Context: Any context.
 * Return: The count.
 */
long farmem_frames_free_on(int nid);

/**
 * farmem_frames_cached() - count the evicted frames that wait for faults in the CPUs' caches
 *
 * Context: Any context.
 * Return: The count.
 */
unsigned long farmem_frames_cached(void);

#endif
