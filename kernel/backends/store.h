/* SPDX-License-Identifier: GPL-2.0 */
/*
 * A store keeps pages in numbered slots. It is the part of a backend that
 * differs between kinds; the swap device in front of it is common.
 *
 * The caller never has two I/Os on one slot at once, reads only slots whose
 * last write succeeded, and keeps a page unchanged while it is being written.
 */
#ifndef FARMEM_STORE_H
#define FARMEM_STORE_H

#include <linux/mm.h>

#include "mm/swapdev.h"
#include "uapi/farmem.h"

#define FARMEM_IO_MAX_PAGES 512 /* a huge page */

enum farmem_io_kind {
	/* One page that a thread is spinning for; ->poll() follows ->submit(). */
	FARMEM_IO_DEMAND,
	/* A read that nobody polls for, and that must wait out an outage too. */
	FARMEM_IO_READ,
	/* A read that yields to the others, and may fail when the store is unwell. */
	FARMEM_IO_PREFETCH,
	/* Runs when memory is short. Should fail soon in an outage: the pages stay local. */
	FARMEM_IO_WRITE,
};

/* Pages with neighbouring slots are usually neighbours in @pages too. */
struct farmem_io {
	enum farmem_io_kind kind;
	unsigned int nr;
	struct farmem_io_page *pages;

	/*
	 * Belongs to the store from ->submit() until the I/O is done and any ->poll() has returned.
	 */
	unsigned long private[24];

	/* The caller's. */
	struct farmem_backend *backend;
	void (*done)(struct farmem_io *io, int error);
	u64 started_ns;
	unsigned int epoch;
};

/* Embedded in each kind's own structure. */
struct farmem_store {
	const struct farmem_store_ops *ops;
	struct block_device *bdev; /* that its requests go to, or NULL */
	bool can_discard;
	/* Scattered writes cost no more than a run, so a rewritten page keeps its slot. */
	bool in_memory;
	/* Each page takes this machine's RAM until its slot is freed, so none has a kept copy. */
	bool takes_ram;
	/* The recent mean time of a read; 0 until there has been one. */
	u64 read_ns;
};

struct farmem_store_ops {
	/* @config is an unchecked copy of user memory. Returns the store or an ERR_PTR(). */
	struct farmem_store *(*create)(const char *name, u32 slots, const void *config,
				       size_t config_size);

	/* No I/O is outstanding, though the last farmem_io_done() may not have returned. */
	void (*destroy)(struct farmem_store *store);

	/*
	 * May sleep briefly, and allocates nothing that it has not reserved. Owes
	 * one farmem_io_done(), from any context, perhaps before it returns. An I/O
	 * succeeds or fails whole, and the pages are left alone after it is done.
	 */
	void (*submit)(struct farmem_store *store, struct farmem_io *io);

	/*
	 * Optional. Called once for each FARMEM_IO_DEMAND, by its submitter, even if
	 * it is done already. Spins a bounded time for the read; after that, the
	 * read must finish without the caller.
	 */
	void (*poll)(struct farmem_store *store, struct farmem_io *io);

	/* Optional, atomic context: nothing needs the slot's contents any more. */
	void (*free_slot)(struct farmem_store *store, u32 slot);

	/*
	 * Optional, for a store that does not want all contents. Returns the bytes of RAM that
	 * the page would take, -E2BIG if it is not wanted, or -ENOMEM. May sleep briefly. The
	 * page may be changing. Unless @slot is 0, the caller holds that slot and is likely
	 * to write the page to it next, so the store may keep its work there. A write is never
	 * refused for its contents.
	 */
	int (*offer)(struct farmem_store *store, struct page *page, u32 slot);

	/* Optional, if the time depends on the contents: nanoseconds to read the page, or 0. */
	u64 (*time_read)(struct farmem_store *store, struct page *page);

	/* Needed with ->offer(), lockless and quick: whether ->offer() is known to give -E2BIG. */
	bool (*has_refused)(struct farmem_store *store, struct page *page);

	/* Optional, atomic context: the compressed size of a slot's page, or 0. */
	size_t (*slot_bytes)(struct farmem_store *store, u32 slot);

	/* Optional: called each second, for upkeep. May sleep. */
	void (*tend)(struct farmem_store *store);

	/* Needed if @can_discard: nothing needs the contents of these slots. May sleep. */
	void (*discard)(struct farmem_store *store, u32 slot, u32 nr);

	/*
	 * Optional, lockless and quick: whether the slot could be read right now. A
	 * clean page is written again instead of dropped when this says no.
	 */
	bool (*holds)(struct farmem_store *store, u32 slot);

	/* Optional, lockless and quick: whether a part of the store is away, and may come back. */
	bool (*in_outage)(struct farmem_store *store);

	/*
	 * Optional, for a store that does not watch its own health: reads or writes one
	 * slot and sleeps until that is done. Other I/O on the slot may be under way.
	 * Slot 0 never holds a page, and any contents will do for a read of it.
	 */
	int (*probe)(struct farmem_store *store, enum farmem_io_kind kind, u32 slot,
		     struct page *page);

	/* Fills in the @troubles that only this kind can see, and its own figures. */
	void (*describe)(struct farmem_store *store, struct farmem_backend_info *info);

	/* Optional: FARMEM_IOC_BACKEND_CONTROL. */
	long (*control)(struct farmem_store *store, u32 command, void __user *arg, size_t size);
};

extern const struct farmem_store_ops farmem_block_ops;
extern const struct farmem_store_ops farmem_file_ops;
extern const struct farmem_store_ops farmem_rdma_ops;
extern const struct farmem_store_ops farmem_tcp_ops;
extern const struct farmem_store_ops farmem_zram_ops;

/**
 * farmem_note_read_time() - update a moving average of read times: mean = (3 * mean + ns) / 4
 * @mean: the average; if it is 0, it becomes @ns
 * @ns: the time of one read
 *
 * Context: Any context. Of two concurrent updates, one may be lost.
 */
static inline void farmem_note_read_time(u64 *mean, u64 ns)
{
	u64 old = READ_ONCE(*mean);

	WRITE_ONCE(*mean, old ? (3 * old + ns) / 4 : ns);
}

/**
 * farmem_io_done() - end an I/O; a store calls this once for each ->submit()
 * @io: the I/O, whose ->done() is called
 * @error: 0, or a negative errno for all its pages
 *
 * Context: Any context.
 */
void farmem_io_done(struct farmem_io *io, int error);

/**
 * farmem_store_copies_lost() - dirty the local pages whose kept copies a store has lost
 * @store: a store whose ->holds() has begun to return false for some slots
 *
 * Linux's own reclaim would otherwise drop those pages without writing them.
 *
 * Context: May sleep. The store holds none of its own locks.
 */
void farmem_store_copies_lost(struct farmem_store *store);

/**
 * farmem_io_next_folio() - step through the folios of an I/O
 * @io: the I/O
 * @next: the cursor, 0 at first
 *
 * Context: Any context. The caller may release each folio before it asks for the next.
 * Return: The next folio, or NULL at the end. A large folio is returned once.
 */
static inline struct folio *farmem_io_next_folio(const struct farmem_io *io, unsigned int *next)
{
	struct folio *folio = *next < io->nr ? page_folio(io->pages[(*next)++].page) : NULL;

	/* A huge page has an I/O to itself. */
	if (folio && folio_test_large(folio))
		*next = io->nr;
	return folio;
}

/**
 * farmem_io_run() - measure a run of consecutive slots in an I/O
 * @io: the I/O
 * @first: the index of the run's first page, below @io->nr
 *
 * Context: Any context.
 * Return: The number of pages in the run, at least 1.
 */
static inline unsigned int farmem_io_run(const struct farmem_io *io, unsigned int first)
{
	unsigned int n = 1;

	while (first + n < io->nr && io->pages[first + n].slot == io->pages[first].slot + n)
		n++;
	return n;
}

#endif
