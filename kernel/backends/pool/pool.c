// SPDX-License-Identifier: GPL-2.0
/* The pool as a whole: making and ending it, its members, and its health. */
#include <linux/kmod.h>
#include <linux/module.h>
#include <linux/random.h>
#include <linux/slab.h>
#include <linux/uaccess.h>

#include "mm/compat/workqueue.h"
#include "pool.h"

static struct fr_pool *to_pool(struct farmem_store *store)
{
	return container_of(store, struct fr_pool, store);
}

/* A write makes do with fewer copies when servers are down, but not when they are full. */
unsigned int fr_pool_copies_due(struct fr_pool *pool)
{
	unsigned int writable = 0;

	fr_for_each_server(pool, server)
		writable += fr_server_writable(server);
	return clamp(writable, 1U, pool->copies);
}

static void pool_free_slot(struct farmem_store *store, u32 slot)
{
	struct fr_pool *pool = to_pool(store);
	struct fr_region *region;

	guard(rcu)();
	region = fr_region_at(pool, slot / FR_REGION_SLOTS);
	if (region && atomic_xchg(fr_slot(region, slot), FR_SLOT_FREE) != FR_SLOT_FREE &&
	    atomic_dec_and_test(&region->used))
		fr_region_flag(pool, region);
}

static bool pool_holds(struct farmem_store *store, u32 slot)
{
	struct fr_region *region;

	guard(rcu)();
	region = fr_region_at(to_pool(store), slot / FR_REGION_SLOTS);
	return region && (atomic_read(fr_slot(region, slot)) & fr_region_readable(region));
}

static bool pool_in_outage(struct farmem_store *store)
{
	fr_for_each_server(to_pool(store), server)
		if (READ_ONCE(server->member) && !fr_server_up(server))
			return true;
	return false;
}

static void tick(struct work_struct *work)
{
	struct fr_pool *pool = container_of(work, struct fr_pool, tick.work);

	WRITE_ONCE(pool->ticks, pool->ticks + 1);
	fr_for_each_server(pool, server)
		if (fr_server_up(server))
			fr_queues_watch(server);
	if (!list_empty(&pool->parked_reads))
		queue_work(pool->retry_wq, &pool->retry);
	if (!bitmap_empty(pool->to_review, pool->nr_regions))
		queue_work(pool->repair_wq, &pool->repair);
	queue_delayed_work(pool->tick_wq, &pool->tick, FR_TICK);
}

static bool is_address(const struct farmem_rdma_address *address)
{
	return (address->family == AF_INET || address->family == AF_INET6) && address->port &&
	       memchr(address->name, 0, sizeof(address->name));
}

static struct fr_server *find_member(struct fr_pool *pool, const struct farmem_rdma_address *wanted)
{
	fr_for_each_server(pool, server) {
		const struct farmem_rdma_address *address = &server->address;

		if (server->member && address->family == wanted->family &&
		    address->port == wanted->port && address->scope_id == wanted->scope_id &&
		    !memcmp(address->ip, wanted->ip, sizeof(address->ip)))
			return server;
	}
	return NULL;
}

/* Servers are reused and not freed, so that the data path can look at any without care. */
static struct fr_server *find_vacancy(struct fr_pool *pool)
{
	for (int i = 0; i < FARMEM_RDMA_MAX_SERVERS; i++) {
		/* Pairs with fr_for_each_server(). */
		if (!pool->servers[i])
			smp_store_release(&pool->servers[i], fr_server_alloc(pool));
		if (!pool->servers[i])
			return ERR_PTR(-ENOMEM);
		if (!pool->servers[i]->member)
			return pool->servers[i];
	}
	return ERR_PTR(-E2BIG);
}

static int add_member(struct fr_pool *pool, const struct farmem_rdma_address *address)
{
	struct fr_server *server = find_vacancy(pool);
	int err = PTR_ERR_OR_ZERO(server) ?: fr_server_start(server, address);

	if (!err)
		WRITE_ONCE(server->member, true);
	return err;
}

static void remove_member(struct fr_server *server)
{
	fr_server_stop(server);
	fr_replicas_abandon(server);
	WRITE_ONCE(server->member, false);
	fr_repair_note_loss(server->pool);
}

static int set_draining(struct fr_server *server, bool draining)
{
	WRITE_ONCE(server->draining, draining);
	fr_repair_survey(server->pool);
	return 0;
}

static int drain_member(struct fr_server *server)
{
	unsigned int others = 0;

	fr_for_each_server(server->pool, other)
		others += other != server && other->member && !other->draining;
	return others < server->pool->copies ? -ERANGE : set_draining(server, true);
}

static bool is_drained(struct fr_server *server)
{
	/* The repair worker may have chosen it just before the drain began. */
	guard(mutex)(&server->pool->lock);
	return server->draining && !server->nr_replicas;
}

static int change_members(struct fr_pool *pool, u32 command,
			  const struct farmem_rdma_address *address)
{
	struct fr_server *server;

	guard(mutex)(&pool->members_lock);
	server = find_member(pool, address);
	if (command == FARMEM_RDMA_ADD)
		return server ? set_draining(server, false) : add_member(pool, address);
	if (!server)
		return -ENXIO;
	if (command == FARMEM_RDMA_DRAIN)
		return drain_member(server);
	if (command == FARMEM_RDMA_REMOVE && !is_drained(server))
		return -EBUSY;
	remove_member(server);
	return 0;
}

static void count_pages(struct fr_pool *pool, u32 number, struct farmem_rdma_status *status)
{
	struct fr_region *region;
	u32 readable;

	guard(rcu)();
	region = fr_region_at(pool, number);
	if (!region || fr_region_settled(pool, region))
		return;
	readable = fr_region_readable(region);
	for (u32 slot = 0; slot < FR_REGION_SLOTS; slot++) {
		u32 word = atomic_read(fr_slot(region, slot));

		if (word == FR_SLOT_LOST)
			status->lost_pages++;
		else if ((word & FR_SLOT_HOLDERS) && !(word & readable))
			status->unreachable_pages++;
		/* A write that is still on its way to the other copy is no cause for alarm. */
		else if ((word & readable) && hweight32(word & readable) < pool->copies &&
			 (READ_ONCE(region->unsettled) || hweight32(readable) < pool->copies ||
			  !atomic_read(&region->writers)))
			status->degraded_pages++;
	}
}

static void describe_server(struct fr_server *server, struct farmem_rdma_server_status *status)
{
	status->address = server->address;
	status->up = fr_server_up(server);
	status->draining = READ_ONCE(server->draining);
	if (!status->up) {
		status->error = -READ_ONCE(server->last_error);
		status->down_seconds = (jiffies - READ_ONCE(server->down_since)) / HZ;
	}
	for (int class = 0; class < FR_NR_QUEUE_CLASSES; class ++)
		status->queues += READ_ONCE(server->queues.nr_open[class]);
	status->flags = server->pool->flags;
	status->tos = server->pool->tos;
	status->ping_us = READ_ONCE(server->ping_us);
	status->grace_seconds = READ_ONCE(server->grace_seconds);
	status->held_bytes = (u64)READ_ONCE(server->nr_replicas) * WIRE_CHUNK_BYTES;
	status->quota_bytes = READ_ONCE(server->quota_bytes);
	status->room_bytes = fr_spares_room(server);
	status->reconnects = READ_ONCE(server->reconnects);
	status->resets = READ_ONCE(server->resets);
	status->checksum_errors = atomic64_read(&server->checksum_errors);
}

static struct farmem_rdma_status *take_status(struct fr_pool *pool)
{
	struct farmem_rdma_status *status = kzalloc(sizeof(*status), GFP_KERNEL);

	if (!status)
		return NULL;
	guard(mutex)(&pool->members_lock);
	status->copies = pool->copies;
	status->timeout_seconds = pool->timeout_ticks * FR_TICK / HZ;
	/* First, so that what follows is final if this says so. */
	status->rebuilding = fr_repair_busy(pool);
	status->rebuilt_pages = READ_ONCE(pool->rebuilt_pages);
	fr_for_each_server(pool, server)
		if (server->member)
			describe_server(server, &status->servers[status->nr_servers++]);
	for (u32 number = 0; number < pool->nr_regions; number++) {
		count_pages(pool, number, status);
		cond_resched();
	}
	return status;
}

static int report_status(struct fr_pool *pool, void __user *to)
{
	struct farmem_rdma_status *status __free(kfree) = take_status(pool);

	if (!status)
		return -ENOMEM;
	return copy_to_user(to, status, sizeof(*status)) ? -EFAULT : 0;
}

static void pool_describe(struct farmem_store *store, struct farmem_backend_info *info)
{
	struct farmem_rdma_status *status __free(kfree) = take_status(to_pool(store));
	struct fr_pool *pool = to_pool(store);
	unsigned int up = 0;

	info->encrypted = !!pool->cipher;
	info->pool_bytes = READ_ONCE(pool->regions_in_use) * fr_region_bytes(pool);
	info->fixed_bytes = pool->cipher ? fr_cipher_bytes(pool->cipher) : 0;
	if (!status) {
		info->troubles = FARMEM_TROUBLE(FEW_COPIES);
		return;
	}
	for (u32 i = 0; i < status->nr_servers; i++)
		up += status->servers[i].up;
	info->lost_pages = status->lost_pages;
	info->unreachable_pages = status->unreachable_pages;
	if (!up)
		info->troubles |= FARMEM_TROUBLE(GONE);
	else if (status->unreachable_pages)
		info->troubles |= FARMEM_TROUBLE(PAGES_AWAY);
	else if (up < status->nr_servers)
		info->troubles |= FARMEM_TROUBLE(SERVER_AWAY);
	else if (up < status->copies || status->degraded_pages)
		info->troubles |= FARMEM_TROUBLE(FEW_COPIES);
}

static long pool_control(struct farmem_store *store, u32 command, void __user *arg, size_t size)
{
	struct farmem_rdma_address address;

	if (command > FARMEM_RDMA_ABANDON)
		return -EOPNOTSUPP;
	if (command == FARMEM_RDMA_STATUS)
		return size == sizeof(struct farmem_rdma_status) ?
			       report_status(to_pool(store), arg) :
			       -EINVAL;
	if (size != sizeof(address))
		return -EINVAL;
	if (copy_from_user(&address, arg, size))
		return -EFAULT;
	return is_address(&address) ? change_members(to_pool(store), command, &address) : -EINVAL;
}

static void free_pool(struct fr_pool *pool)
{
	struct workqueue_struct *wqs[] = { pool->repair_wq, pool->retry_wq, pool->tick_wq,
					   pool->io_wq };

	for (int i = 0; i < ARRAY_SIZE(wqs); i++)
		if (wqs[i])
			destroy_workqueue(wqs[i]);
	fr_for_each_server(pool, server)
		fr_server_free(server);
	fr_copy_exit(pool);
	fr_cipher_destroy(pool->cipher);
	crypto_free_shash(pool->hmac);
	kvfree(pool->to_review);
	kvfree(pool->regions);
	kfree_sensitive(pool);
}

static void pool_destroy(struct farmem_store *store)
{
	struct fr_pool *pool = to_pool(store);

	/* The repair worker's last copy may need the tick and the servers' work to end. */
	bitmap_zero(pool->to_review, pool->nr_regions);
	disable_work_sync(&pool->repair);
	disable_work_sync(&pool->retry);
	disable_delayed_work_sync(&pool->tick);
	fr_for_each_server(pool, server)
		if (server->member)
			fr_server_stop(server);

	scoped_guard(mutex, &pool->lock) {
		for (u32 number = 0; number < pool->nr_regions; number++) {
			struct fr_region *region = fr_region_at(pool, number);

			if (region)
				fr_region_destroy(pool, region);
			cond_resched();
		}
	}
	rcu_barrier();
	/* park() may not have dropped the lock yet. */
	spin_lock(&pool->parked_lock);
	spin_unlock(&pool->parked_lock);
	free_pool(pool);
}

static int set_key(struct fr_pool *pool, const struct farmem_rdma_config *config)
{
	struct crypto_shash *hmac = crypto_alloc_shash("hmac(sha256)", 0, 0);
	u8 *key;
	int err;

	if (IS_ERR(hmac))
		return PTR_ERR(hmac);
	pool->hmac = hmac;
	key = memdup_user(u64_to_user_ptr(config->key), config->key_size);
	if (IS_ERR(key))
		return PTR_ERR(key);
	err = crypto_shash_setkey(hmac, key, config->key_size);
	kfree_sensitive(key);
	return err;
}

static int set_cipher(struct fr_pool *pool)
{
	struct fr_cipher *cipher = pool->flags & FARMEM_RDMA_ENCRYPT ? fr_cipher_create() : NULL;

	if (IS_ERR(cipher))
		return PTR_ERR(cipher);
	pool->cipher = cipher;
	return 0;
}

static int reserve(struct fr_pool *pool)
{
	pool->regions = kvcalloc(pool->nr_regions, sizeof(*pool->regions), GFP_KERNEL);
	pool->to_review = kvcalloc(BITS_TO_LONGS(pool->nr_regions), sizeof(long), GFP_KERNEL);
	pool->io_wq = alloc_workqueue("farmem-io", WQ_MEM_RECLAIM | WQ_PERCPU | WQ_HIGHPRI, 0);
	pool->tick_wq = alloc_workqueue("farmem-tick", WQ_MEM_RECLAIM | WQ_UNBOUND | WQ_HIGHPRI, 0);
	pool->retry_wq = alloc_workqueue("farmem-retry", WQ_MEM_RECLAIM | WQ_UNBOUND, 0);
	pool->repair_wq = alloc_workqueue("farmem-repair", WQ_MEM_RECLAIM | WQ_UNBOUND, 0);
	if (!pool->regions || !pool->to_review || !pool->io_wq || !pool->tick_wq ||
	    !pool->retry_wq || !pool->repair_wq)
		return -ENOMEM;
	return fr_copy_init(pool);
}

static struct fr_pool *alloc_pool(const struct fr_transport *transport, const char *name, u32 slots,
				  const struct farmem_rdma_config *config)
{
	struct fr_pool *pool = kzalloc(sizeof(*pool), GFP_KERNEL);
	int err;

	if (!pool)
		return ERR_PTR(-ENOMEM);
	pool->transport = transport;
	pool->flags = config->flags;
	pool->tos = config->tos;
	strscpy(pool->name, name);
	pool->nr_regions = DIV_ROUND_UP((u64)slots, FR_REGION_SLOTS);
	pool->copies = config->copies;
	pool->timeout_ticks = (unsigned long)config->timeout_seconds * HZ / FR_TICK;
	pool->seed = get_random_u64();
	mutex_init(&pool->members_lock);
	mutex_init(&pool->lock);
	spin_lock_init(&pool->parked_lock);
	INIT_LIST_HEAD(&pool->parked_reads);
	INIT_LIST_HEAD(&pool->parked_writes);
	INIT_WORK(&pool->retry, fr_io_retry);
	INIT_WORK(&pool->repair, fr_repair_work);
	INIT_DELAYED_WORK(&pool->tick, tick);
	fr_explain_init(pool);

	err = set_key(pool, config) ?: set_cipher(pool) ?: reserve(pool);
	if (err) {
		free_pool(pool);
		return ERR_PTR(err);
	}
	queue_delayed_work(pool->tick_wq, &pool->tick, FR_TICK);
	return pool;
}

static bool is_config(const struct farmem_rdma_config *config, size_t size)
{
	const u32 known = FARMEM_RDMA_PROBE | FARMEM_RDMA_TOS | FARMEM_RDMA_ENCRYPT;

	if (size != sizeof(*config) || (config->flags & ~known) ||
	    config->tos > (config->flags & FARMEM_RDMA_TOS ? U8_MAX : 0))
		return false;
	if (!in_range(config->nr_servers, 1, FARMEM_RDMA_MAX_SERVERS) ||
	    !in_range(config->copies, 1, min(config->nr_servers, FARMEM_RDMA_MAX_COPIES)) ||
	    !in_range(config->timeout_seconds, 1, FARMEM_RDMA_MAX_TIMEOUT) ||
	    config->key_size < FARMEM_RDMA_MIN_KEY || config->key_size > FARMEM_RDMA_MAX_KEY)
		return false;
	for (u32 i = 0; i < config->nr_servers; i++)
		if (!is_address(&config->servers[i]))
			return false;
	return true;
}

static struct farmem_store *pool_create(const struct farmem_store_ops *ops,
					const struct fr_transport *transport, const char *name,
					u32 slots, const void *data, size_t size)
{
	const struct farmem_rdma_config *config = data;
	struct fr_pool *pool;
	int err = 0;

	if (!is_config(config, size))
		return ERR_PTR(-EINVAL);
	pool = alloc_pool(transport, name, slots, config);
	if (IS_ERR(pool))
		return ERR_CAST(pool);
	pool->store.ops = ops;

	scoped_guard(mutex, &pool->members_lock)
		for (u32 i = 0; i < config->nr_servers && !err; i++)
			err = add_member(pool, &config->servers[i]);
	if (config->report)
		err = report_status(pool, u64_to_user_ptr(config->report)) ?: err;
	if (!err && (config->flags & FARMEM_RDMA_PROBE))
		err = -ECANCELED;
	if (err) {
		pool_destroy(&pool->store);
		return ERR_PTR(err);
	}
	return &pool->store;
}

static struct farmem_store *rdma_create(const char *name, u32 slots, const void *data, size_t size)
{
	const struct fr_transport *transport;
	struct farmem_store *store;

	if (!is_config(data, size))
		return ERR_PTR(-EINVAL);
	transport = try_then_request_module(symbol_get(farmem_rdma_transport), "farmem_rdma");
	if (!transport)
		return ERR_PTR(-ENOPKG);
	if (transport->version == FR_TRANSPORT_VERSION)
		store = pool_create(&farmem_rdma_ops, transport, name, slots, data, size);
	else
		store = ERR_PTR(-ELIBBAD);
	if (IS_ERR(store))
		symbol_put(farmem_rdma_transport);
	return store;
}

static void rdma_destroy(struct farmem_store *store)
{
	pool_destroy(store);
	symbol_put(farmem_rdma_transport);
}

static struct farmem_store *tcp_create(const char *name, u32 slots, const void *data, size_t size)
{
	return pool_create(&farmem_tcp_ops, &farmem_tcp_transport, name, slots, data, size);
}

/* The operations that do not depend on the transport. */
#define POOL_OPS                                                                     \
	.submit = fr_io_submit, .poll = fr_io_poll, .free_slot = pool_free_slot,     \
	.holds = pool_holds, .in_outage = pool_in_outage, .describe = pool_describe, \
	.control = pool_control

const struct farmem_store_ops farmem_rdma_ops = {
	.create = rdma_create,
	.destroy = rdma_destroy,
	POOL_OPS,
};

const struct farmem_store_ops farmem_tcp_ops = {
	.create = tcp_create,
	.destroy = pool_destroy,
	POOL_OPS,
};
