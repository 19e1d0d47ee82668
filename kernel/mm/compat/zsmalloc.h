/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Access to zsmalloc's objects. One that spans two pages is read through a copy. zsmalloc had a
 * buffer on each CPU for that until 6.15, and since then leaves the buffer to its caller.
 */
#ifndef FARMEM_MM_COMPAT_ZSMALLOC_H
#define FARMEM_MM_COMPAT_ZSMALLOC_H

#include <linux/mm.h>
#include <linux/percpu.h>
#include <linux/zsmalloc.h>

#ifdef FARMEM_HAS_ZS_OBJ_READ
#define FARMEM_ZS_BOUNCE_BYTES PAGE_SIZE
#else
#define FARMEM_ZS_BOUNCE_BYTES 0
#endif

/**
 * farmem_zs_store() - make an object
 * @pool: the pool
 * @data: its contents
 * @size: of @data
 * @gfp: for the pool's new pages
 *
 * Context: As @gfp allows, and not in an interrupt.
 * Return: A handle, for zs_free(), or 0 for want of memory.
 */
static inline unsigned long farmem_zs_store(struct zs_pool *pool, void *data, size_t size,
					    gfp_t gfp)
{
#ifdef FARMEM_HAS_ZS_MALLOC_NODE
	unsigned long handle = zs_malloc(pool, size, gfp, NUMA_NO_NODE);
#else
	unsigned long handle = zs_malloc(pool, size, gfp);
#endif

	if (IS_ERR_VALUE(handle))
		return 0;
#ifdef FARMEM_HAS_ZS_OBJ_READ
	zs_obj_write(pool, handle, data, size);
#else
	memcpy(zs_map_object(pool, handle, ZS_MM_WO), data, size);
	zs_unmap_object(pool, handle);
#endif
	return handle;
}

/**
 * farmem_zs_read_begin() - get at an object's contents
 * @pool: the pool
 * @handle: the object
 * @size: with which it was made
 * @bounce: FARMEM_ZS_BOUNCE_BYTES on each CPU
 *
 * Context: Not in an interrupt. Disables preemption until farmem_zs_read_end().
 * Return: The contents.
 */
static inline void *farmem_zs_read_begin(struct zs_pool *pool, unsigned long handle, size_t size,
					 void __percpu *bounce)
{
#if defined(FARMEM_HAS_ZS_OBJ_READ_LENGTH)
	return zs_obj_read_begin(pool, handle, size, get_cpu_ptr(bounce));
#elif defined(FARMEM_HAS_ZS_OBJ_READ)
	return zs_obj_read_begin(pool, handle, get_cpu_ptr(bounce));
#else
	return zs_map_object(pool, handle, ZS_MM_RO);
#endif
}

/**
 * farmem_zs_read_end() - undo farmem_zs_read_begin()
 * @pool: the pool
 * @handle: the object
 * @size: with which it was made
 * @data: what that returned
 *
 * Context: Enables preemption.
 */
static inline void farmem_zs_read_end(struct zs_pool *pool, unsigned long handle, size_t size,
				      void *data)
{
#if defined(FARMEM_HAS_ZS_OBJ_READ_LENGTH)
	zs_obj_read_end(pool, handle, size, data);
	preempt_enable();
#elif defined(FARMEM_HAS_ZS_OBJ_READ)
	zs_obj_read_end(pool, handle, data);
	preempt_enable();
#else
	zs_unmap_object(pool, handle);
#endif
}

#endif
