// SPDX-License-Identifier: GPL-2.0
/* Tells the kernel's log why a read has failed. The caller of a read learns only an errno. */
#include <linux/seq_buf.h>

#include "pool.h"

static void describe_holder(struct seq_buf *text, struct fr_server *server)
{
	if (fr_server_up(server))
		seq_buf_printf(text, "; %s is up, after %llu reconnects and %lld corrupt pages",
			       server->address.name, READ_ONCE(server->reconnects),
			       atomic64_read(&server->checksum_errors));
	else
		seq_buf_printf(text, "; %s has been down for %lu s (%pe)", server->address.name,
			       (jiffies - READ_ONCE(server->down_since)) / HZ,
			       ERR_PTR(READ_ONCE(server->last_error)));
}

static void describe_slot(struct seq_buf *text, struct fr_pool *pool, u32 slot)
{
	struct fr_region *region;
	u32 word;

	guard(rcu)();
	region = fr_region_at(pool, slot / FR_REGION_SLOTS);
	word = region ? atomic_read(fr_slot(region, slot)) : FR_SLOT_FREE;
	if (word == FR_SLOT_LOST) {
		seq_buf_puts(text, "; its last copy was corrupt, or its server lost it");
	} else if (!(word & FR_SLOT_HOLDERS)) {
		seq_buf_puts(text, "; no server has taken a page for it");
	} else {
		fr_for_each_replica(region, replica) {
			struct fr_server *server = READ_ONCE(replica->server);

			if (server && (word & BIT(replica->number)))
				describe_holder(text, server);
		}
	}
}

/* Goes by the first page that has not @arrived. @passes is the number of times that it was sent. */
void fr_explain_failed_read(struct fr_pool *pool, const struct farmem_io *io,
			    const unsigned long *arrived, u32 passes)
{
	bool prefetch = io->kind == FARMEM_IO_PREFETCH;
	u32 slot = io->pages[find_first_zero_bit(arrived, io->nr)].slot;
	DECLARE_SEQ_BUF(text, 384);

	if (!__ratelimit(prefetch ? &pool->failed_prefetches : &pool->failed_reads))
		return;
	describe_slot(&text, pool, slot);
	pr_notice("%s: cannot %s slot %u, after %u tries%s\n", pool->name,
		  prefetch ? "prefetch" : "read", slot, passes, seq_buf_str(&text));
}

/* A failed prefetch does no harm, and must not use up the lines of a read that does. */
void fr_explain_init(struct fr_pool *pool)
{
	ratelimit_state_init(&pool->failed_prefetches, DEFAULT_RATELIMIT_INTERVAL, 1);
	ratelimit_state_init(&pool->failed_reads, DEFAULT_RATELIMIT_INTERVAL, 3);
}
