/* SPDX-License-Identifier: GPL-2.0 WITH Linux-syscall-note */
/* The configuration and the control commands of FARMEM_STORE_RDMA and FARMEM_STORE_TCP. */
#ifndef FARMEM_UAPI_RDMA_H
#define FARMEM_UAPI_RDMA_H

#include <linux/types.h>

#define FARMEM_RDMA_MAX_SERVERS 16
#define FARMEM_RDMA_MAX_COPIES 3
#define FARMEM_RDMA_MAX_TIMEOUT 86400
#define FARMEM_RDMA_MIN_KEY 32
#define FARMEM_RDMA_MAX_KEY 4096
#define FARMEM_RDMA_HOST_LEN 128

struct farmem_rdma_address {
	char name[FARMEM_RDMA_HOST_LEN]; /* HOST:PORT, only for messages */
	__u8 ip[16]; /* an IPv4 address takes the first four bytes */
	__u32 scope_id;
	__u16 family;
	__u16 port; /* in the host's byte order */
};

/* Connect, fill in the report, and then fail with ECANCELED. */
#define FARMEM_RDMA_PROBE 1
/* Use @tos, and not the system's default type of service. */
#define FARMEM_RDMA_TOS 2
/* Encrypt and authenticate the pages, with a key that the module makes and keeps. */
#define FARMEM_RDMA_ENCRYPT 4

/*
 * Every server must answer. The report lists those before the first that did not,
 * and errno says why:
 *
 * EKEYREJECTED: the keys differ. EPROTONOSUPPORT: so do the protocols.
 * EPROTO: a malformed reply. EUSERS: it takes no more clients.
 * ECONNREFUSED, ETIMEDOUT, EHOSTUNREACH: nothing answers there.
 * ENODEV: no RDMA device leads there. EALREADY: it is listed twice.
 * EMEDIUMTYPE: the device that leads there is an iWARP one.
 * EMSGSIZE: short messages arrive, and long ones do not.
 * EREMOTEIO: a page cannot be written there and read back.
 *
 * There is no report with these. ENOPKG: the module farmem_rdma cannot be loaded.
 * ELIBBAD: it is of a release that does not fit this module. ELIBACC: there is no gcm(aes).
 */
struct farmem_rdma_config {
	__u32 nr_servers;
	__u32 copies;
	__u32 timeout_seconds;
	__u32 flags;
	__u64 key; /* user pointer */
	__u64 report; /* user pointer to a struct farmem_rdma_status, or 0 */
	__u32 key_size;
	__u32 tos; /* at most 255; 0 without FARMEM_RDMA_TOS */
	struct farmem_rdma_address servers[FARMEM_RDMA_MAX_SERVERS];
};

struct farmem_rdma_server_status {
	struct farmem_rdma_address address;
	__u32 up;
	__u32 draining;
	__u32 error; /* why it is not up, as an errno */
	__u32 down_seconds;
	__u32 queues;
	__u32 ping_us;
	__u32 grace_seconds;
	__u16 flags; /* as in the configuration; a module that knows none gives 0 */
	__u16 tos;
	__u64 held_bytes;
	__u64 quota_bytes;
	__u64 room_bytes;
	__u64 reconnects;
	__u64 resets; /* times that it came back without our memory */
	__u64 checksum_errors;
};

struct farmem_rdma_status {
	__u32 nr_servers;
	__u32 copies;
	__u32 timeout_seconds;
	__u32 rebuilding; /* there is work left that has not been tried yet */
	__u64 degraded_pages; /* can be read, from too few copies */
	__u64 unreachable_pages; /* are only on servers that are down */
	__u64 lost_pages;
	__u64 rebuilt_pages;
	struct farmem_rdma_server_status servers[FARMEM_RDMA_MAX_SERVERS];
};

/* All but the first take a struct farmem_rdma_address. ENXIO: it is not in the backend. */
enum farmem_rdma_command {
	/* Fills in a struct farmem_rdma_status. */
	FARMEM_RDMA_STATUS,
	/* Errors as above, and E2BIG. For a server that is there already, it ends a drain. */
	FARMEM_RDMA_ADD,
	/* Starts moving its pages to the others. ERANGE: too few would be left for the copies. */
	FARMEM_RDMA_DRAIN,
	/* Forgets a drained server. EBUSY: it still holds pages. */
	FARMEM_RDMA_REMOVE,
	/* Forgets a server with whatever it holds. */
	FARMEM_RDMA_ABANDON,
};

#endif
