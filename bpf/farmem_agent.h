/* SPDX-License-Identifier: ((GPL-2.0 WITH Linux-syscall-note) OR MIT) */
/*
 * For an agent: a program in user space that decides what an attachment fetches and evicts.
 * It hears from its policy through the maps that are pinned under the attachment, and gives
 * orders with one ioctl. This interface is public, and only ever grows.
 */
#ifndef FARMEM_AGENT_H
#define FARMEM_AGENT_H

#ifdef __bpf__
#include "vmlinux.h"
#else
#include <linux/ioctl.h>
#include <linux/types.h>
#endif

/* Needs CAP_SYS_ADMIN. The module cannot be unloaded while it is open. */
#define FARMEM_AGENT_PATH "/dev/farmem"

/* For printf(): a map of the running policy's, by the cgroup's id and the map's name. */
#define FARMEM_MAP_PATH_FORMAT "/sys/fs/bpf/farmem/%llu/maps/%s"

/* Each does what the call of the same name in farmem_abi.h does, within the same limits. */
enum farmem_action {
	FARMEM_ORDER_PREFETCH, /* up to 4,096 pages, @stride pages apart, from @address on */
	FARMEM_ORDER_PREFETCH_PAGES, /* @address points to up to 1,024 addresses, each a __u64 */
	FARMEM_ORDER_EVICT, /* any number of pages from @address on */
};

/*
 * The ioctl queues the order, starts a worker on it, and returns. A prefetch may overtake an
 * eviction that was ordered before it.
 *
 * ENOENT: the cgroup is not attached. ESRCH: the process is not in it. EINVAL: a bad action,
 * range or list. EBUSY: too many are waiting, and only the start of a prefetch may have been
 * queued; give it again later. ENOTTY: the module is older than this interface.
 */
struct farmem_order {
	__u64 cgroup_id; /* the inode number of the attached cgroup's directory */
	__u64 address;
	__u64 pages;
	__u32 pid; /* as the initial PID namespace has it */
	__u32 action;
	__s32 stride; /* 0 counts as 1; must be 0 unless the action is FARMEM_ORDER_PREFETCH */
	__u32 zero;
};

#define FARMEM_ORDER _IOW(0xfa, 0x81, struct farmem_order)

/* A record in the ring buffer "faults" of the policy `relay`, as in struct farmem_fault. */
struct farmem_relayed_fault {
	__u64 address;
	__u64 ip;
	__u32 pid;
	__u32 tid;
	__u32 flags;
	__u32 zero;
};

#endif
