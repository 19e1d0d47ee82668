/* SPDX-License-Identifier: ((GPL-2.0 WITH Linux-syscall-note) OR MIT) */
/*
 * Marks that any program may put on its own addresses, for policies to see.
 * They are advice, and no data depends on them.
 *
 * A mark stays on its addresses until it is replaced, or the process exits or
 * execs: munmap() does not take it off, and a child does not inherit it. It
 * outlives the descriptor, and may be set before the cgroup is attached.
 */
#ifndef FARMEM_UAPI_HINTS_H
#define FARMEM_UAPI_HINTS_H

#include <linux/ioctl.h>
#include <linux/types.h>

#define FARMEM_HINTS_PATH "/dev/farmem-hints"
#define FARMEM_MAX_MARKED_RANGES 4096 /* in one process */
#define FARMEM_MAX_TAG 255

#define FARMEM_MARK_NONE 0
#define FARMEM_MARK_STREAM 1 /* each page is used once, and not again soon */
#define FARMEM_MARK_KEEP 2 /* the last to go */
#define FARMEM_MARK_COLD 3 /* the first to go */
#define FARMEM_MARK_SOON 4 /* about to be used */
#define FARMEM_MARK_TAG 5 /* means what the policy takes @tag to mean */

/*
 * Marks every page that the range touches. @tag is 0 unless the mark is a tag.
 * EINVAL: a bad mark, tag or range. ENOSPC: too many ranges.
 */
struct farmem_hint {
	__u64 start;
	__u64 length;
	__u32 mark;
	__u32 tag;
};

#define FARMEM_HINT _IOW(0xfa, 0x80, struct farmem_hint)

#endif
