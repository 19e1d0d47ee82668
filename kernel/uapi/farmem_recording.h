/* SPDX-License-Identifier: GPL-2.0 WITH Linux-syscall-note */
/*
 * What the module tells `farmemctl record`. Like farmem.h, this is private to the two; the file that
 * the command writes has a format of its own.
 */
#ifndef FARMEM_UAPI_RECORDING_H
#define FARMEM_UAPI_RECORDING_H

#include "farmem.h"

#define FARMEM_MAX_RECORDINGS 16
/* Events that find no room in so many bytes, until the next read, are dropped and counted. */
#define FARMEM_RECORDING_BYTES (8 << 20)

enum farmem_event_type {
	FARMEM_EVENT_FAULT = 1,
	FARMEM_EVENT_LOOK, /* with no pages, the extent has gone */
	FARMEM_EVENT_PREFETCH, /* one page has been fetched ahead and mapped */
	FARMEM_EVENT_EXIT, /* the process has ended, run another program or left; maybe one not seen */
	FARMEM_EVENT_MAPPING, /* that of a page in the look before; it may be told again */
};

/* Shared memory goes by the process and the address at which looks see it. */
struct farmem_event {
	__u16 type;
	__u16 size; /* without the part of the union that its type does not use */
	__u32 pid;
	__u64 time_ns; /* since the recording began */
	__u64 address;
	union {
		struct {
			__u64 ip;
			__u32 tid;
			__u32 flags; /* FARMEM_FAULT_* */
		} fault;
		struct {
			__u64 pages[FARMEM_EXTENT_WORDS]; /* wherever they are */
			__u64 far[FARMEM_EXTENT_WORDS];
			__u64 accessed[FARMEM_EXTENT_WORDS];
			__u64 dirty[FARMEM_EXTENT_WORDS]; /* of the accessed */
		} look;
		struct farmem_mapping_info mapping;
	};
};

/*
 * Records what happens in a cgroup and below it, until this descriptor is closed. It moves nothing,
 * and sees only what attachments and a survey see. EBUSY: this descriptor has a recording. ENOSPC:
 * there are too many. Otherwise as for farmem_attach.
 */
struct farmem_recording_begin {
	__s32 cgroup_fd;
	__u32 flags;
};

#define FARMEM_RECORDING_ATTACHED 1 /* an attachment covers the cgroup itself */
#define FARMEM_RECORDING_UNSEEN 2 /* none does, and no survey either */
#define FARMEM_RECORDING_GONE 4 /* the cgroup has been removed */

/* Takes all the events that wait. ENOENT: this descriptor has no recording. */
struct farmem_recording_read {
	__u64 buffer; /* in: the address of FARMEM_RECORDING_BYTES */
	__u32 size; /* of the events, one after the other */
	__u32 flags;
	/* Since the recording began. */
	__u64 dropped_faults;
	__u64 dropped_others;
	__u64 cpu_ns; /* to queue events, and for the scans of a survey */
};

#define FARMEM_IOC_RECORDING_BEGIN _IOW(FARMEM_IOC_MAGIC, 16, struct farmem_recording_begin)
#define FARMEM_IOC_RECORDING_READ _IOWR(FARMEM_IOC_MAGIC, 17, struct farmem_recording_read)

#endif
