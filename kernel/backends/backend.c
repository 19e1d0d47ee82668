// SPDX-License-Identifier: GPL-2.0
/* The table of backends, and what all I/O to them has in common. */
#include <linux/ctype.h>

#include "backends/backend.h"
#include "core/counters.h"

#define MAX_CONFIG_BYTES SZ_64K
/* Reading the clock twice is a noticeable part of a fault, so few are timed. */
#define LATENCY_SAMPLE 16

static const struct farmem_store_ops *const kinds[FARMEM_NR_STORE_KINDS] = {
	[FARMEM_STORE_BLOCK] = &farmem_block_ops, [FARMEM_STORE_RDMA] = &farmem_rdma_ops,
	[FARMEM_STORE_TCP] = &farmem_tcp_ops,	  [FARMEM_STORE_FILE] = &farmem_file_ops,
	[FARMEM_STORE_ZRAM] = &farmem_zram_ops,
};

/* Readers share it, so that a store's slow command does not hold up status. */
static DECLARE_RWSEM(backends_lock);
static struct farmem_backend *backends[FARMEM_MAX_BACKENDS];

static struct farmem_backend *find_backend(const char *name)
{
	lockdep_assert_held(&backends_lock);
	for (int i = 0; i < FARMEM_MAX_BACKENDS; i++)
		if (backends[i] && !strcmp(backends[i]->name, name))
			return backends[i];
	return NULL;
}

static bool valid_name(const char *name)
{
	for (const char *c = name; *c; c++)
		if (!isascii(*c) || !(isalnum(*c) || strchr("-_.", *c)))
			return false;
	return *name;
}

static int check_request(const struct farmem_backend_add *add)
{
	if (add->flags & ~FARMEM_BACKEND_NO_DISCARD || add->kind >= FARMEM_NR_STORE_KINDS ||
	    (!kinds[add->kind] && add->kind != FARMEM_STORE_NODE) || !valid_name(add->name) ||
	    !add->config_size || add->config_size > MAX_CONFIG_BYTES)
		return -EINVAL;
	if (add->size_bytes < FARMEM_MIN_BACKEND_BYTES ||
	    add->size_bytes > FARMEM_MAX_BACKEND_BYTES || !PAGE_ALIGNED(add->size_bytes) ||
	    add->write_limit_bytes > S64_MAX)
		return -ERANGE;
	return 0;
}

static void backend_destroy(struct farmem_backend *backend)
{
	farmem_health_stop(backend);
	if (!IS_ERR_OR_NULL(backend->store))
		backend->store->ops->destroy(backend->store);
	if (backend->nid >= 0)
		farmem_node_release(backend->nid);
	free_percpu(backend->stats);
	kfree(backend);
}

static struct farmem_backend *backend_create(const struct farmem_backend_add *add)
{
	void *config = memdup_user(u64_to_user_ptr(add->config), add->config_size);
	struct farmem_backend *backend;
	int err = -ENOMEM;

	if (IS_ERR(config))
		return config;
	backend = kzalloc(sizeof(*backend), GFP_KERNEL);
	if (!backend)
		goto free_config;
	strscpy(backend->name, add->name);
	strscpy(backend->spec, add->spec);
	backend->kind = add->kind;
	backend->nid = NUMA_NO_NODE;
	backend->swap_type = FARMEM_SWAPDEV_TYPES;
	backend->slots = add->size_bytes >> PAGE_SHIFT;
	farmem_wear_init(&backend->wear, DIV_ROUND_UP(add->write_limit_bytes, PAGE_SIZE));
	farmem_health_init(backend);
	backend->stats = alloc_percpu(struct farmem_backend_stats);
	if (backend->stats && farmem_backend_is_node(backend)) {
		backend->nid = farmem_node_claim(config, add->config_size);
		err = min(backend->nid, 0);
	} else if (backend->stats) {
		backend->store = kinds[add->kind]->create(backend->name, backend->slots, config,
							  add->config_size);
		err = PTR_ERR_OR_ZERO(backend->store);
	}
	if (err)
		backend_destroy(backend);
	else if (backend->store && add->flags & FARMEM_BACKEND_NO_DISCARD)
		backend->store->can_discard = false;
free_config:
	kfree_sensitive(config);
	return err ? ERR_PTR(err) : backend;
}

static int backend_publish(struct farmem_backend *backend)
{
	int err;

	guard(rwsem_write)(&backends_lock);
	if (find_backend(backend->name))
		return -EEXIST;
	while (backend->index < FARMEM_MAX_BACKENDS && backends[backend->index])
		backend->index++;
	if (backend->index == FARMEM_MAX_BACKENDS)
		return -ENOSPC;
	err = farmem_backend_is_node(backend) ? 0 : farmem_disk_create(backend);
	if (err)
		return err;
	__module_get(THIS_MODULE);
	backends[backend->index] = backend;
	farmem_health_start(backend);
	return backend->index;
}

int farmem_backend_add(struct farmem_backend_add *add)
{
	struct farmem_backend *backend;
	int ret = check_request(add);

	if (ret)
		return ret;
	scoped_guard(rwsem_read, &backends_lock)
		if (find_backend(add->name))
			return -EEXIST;
	/* Outside the lock: connecting to a server takes a while. */
	backend = backend_create(add);
	if (IS_ERR(backend))
		return PTR_ERR(backend);
	ret = backend_publish(backend);
	if (ret < 0) {
		backend_destroy(backend);
		return ret;
	}
	add->index = ret;
	return 0;
}

int farmem_backend_remove(const char *name)
{
	struct farmem_backend *backend;

	scoped_guard(rwsem_write, &backends_lock) {
		backend = find_backend(name);
		if (!backend)
			return -ENOENT;
		if (backend->attachments || farmem_health_is_probing(backend) ||
		    (!farmem_backend_is_node(backend) && farmem_disk_destroy(backend)))
			return -EBUSY;
		backends[backend->index] = NULL;
	}
	backend_destroy(backend);
	module_put(THIS_MODULE);
	return 0;
}

static void backend_describe(struct farmem_backend *backend, struct farmem_backend_info *info)
{
	struct farmem_swapdev *dev = farmem_backend_get_swapdev(backend);
	struct farmem_backend_stats stats;

	*info = (struct farmem_backend_info){
		.index = backend->index,
		.kind = backend->kind,
		.size_bytes = (u64)backend->slots << PAGE_SHIFT,
		.attachments = backend->attachments,
		.write_limit_bytes = (u64)backend->wear.limit << PAGE_SHIFT,
		.written_today_bytes = (u64)farmem_wear_today(&backend->wear) << PAGE_SHIFT,
	};
	strscpy(info->name, backend->name);
	strscpy(info->spec, backend->spec);
	if (dev) {
		info->active = true;
		info->used_bytes = (u64)farmem_swapdev_used_slots(dev) << PAGE_SHIFT;
		farmem_swapdev_put(dev);
	}
	farmem_sum_percpu(&stats, backend->stats, sizeof(stats));
	info->counters = stats.counters;
	memcpy(info->read_latency, stats.read_latency, sizeof(info->read_latency));
	info->read_latency_sum_ns = stats.read_latency_sum_ns;
	farmem_health_describe(backend, info);
}

int farmem_backend_info(struct farmem_backend_info *info)
{
	if (info->flags & ~FARMEM_INFO_PROBE)
		return -EINVAL;
	guard(rwsem_read)(&backends_lock);
	for (u32 i = info->index; i < FARMEM_MAX_BACKENDS; i++) {
		if (!backends[i])
			continue;
		if (info->flags & FARMEM_INFO_PROBE)
			farmem_health_probe(backends[i]);
		backend_describe(backends[i], info);
		return 0;
	}
	return -ENOENT;
}

long farmem_backend_control(const struct farmem_backend_control *control)
{
	struct farmem_backend *backend;

	guard(rwsem_read)(&backends_lock);
	backend = find_backend(control->name);
	if (!backend)
		return -ENOENT;
	if (!backend->store || !backend->store->ops->control)
		return -EOPNOTSUPP;
	return backend->store->ops->control(backend->store, control->command,
					    u64_to_user_ptr(control->arg), control->arg_size);
}

bool farmem_backend_is_ready(struct farmem_backend *backend)
{
	struct farmem_swapdev *dev __free(farmem_swapdev) = farmem_backend_get_swapdev(backend);

	return dev || farmem_backend_is_node(backend);
}

struct farmem_backend *farmem_backend_attach(const char *name)
{
	struct farmem_backend *backend;

	guard(rwsem_write)(&backends_lock);
	backend = find_backend(name);
	if (!backend || !farmem_backend_is_ready(backend))
		return NULL;
	backend->attachments++;
	return backend;
}

void farmem_backend_detach(struct farmem_backend *backend)
{
	guard(rwsem_write)(&backends_lock);
	if (backend)
		backend->attachments--;
}

struct farmem_swapdev *farmem_backend_get_type(unsigned int type)
{
	struct farmem_swapdev *dev __free(farmem_swapdev) = farmem_swapdev_get(type);

	return dev && farmem_backend_of(dev) ? no_free_ptr(dev) : NULL;
}

static struct farmem_swapdev *get_swap_at(struct farmem_backend *backend, unsigned int type)
{
	struct farmem_swapdev *dev __free(farmem_swapdev) = farmem_swapdev_get(type);

	return dev && farmem_backend_of(dev) == backend ? no_free_ptr(dev) : NULL;
}

/* Nothing tells a driver of swapon or swapoff, so search for the swap device. */
struct farmem_swapdev *farmem_backend_get_swapdev(struct farmem_backend *backend)
{
	unsigned int type = READ_ONCE(backend->swap_type);
	struct farmem_swapdev *dev = NULL;

	if (farmem_swapdev_was_claimed(type))
		dev = get_swap_at(backend, type);
	for (type = 0; !dev && type < FARMEM_SWAPDEV_TYPES; type++) {
		dev = get_swap_at(backend, type);
		if (dev) {
			farmem_swapdev_claim(dev);
			WRITE_ONCE(backend->swap_type, type);
		}
	}
	return dev;
}

/* Dirties the pages whose kept copies the store has lost, or with @all every page that has one. */
static void distrust_copies(struct farmem_store *store, struct farmem_swapdev *dev, bool all)
{
	farmem_for_each_used_slot(dev, slot)
		if (farmem_slot_state(dev, slot).cached && (all || !store->ops->holds(store, slot)))
			farmem_slot_distrust_copy(dev, slot);
}

/*
 * Finds the backend by its swap device, since a removal may hold backends_lock while it waits for
 * the store.
 */
void farmem_store_copies_lost(struct farmem_store *store)
{
	farmem_for_each_swapdev(dev)
		if (farmem_backend_of(dev) && farmem_backend_of(dev)->store == store)
			distrust_copies(store, dev, false);
}

void farmem_backend_distrust_copies(struct farmem_backend *backend)
{
	struct farmem_swapdev *dev __free(farmem_swapdev) = farmem_backend_get_swapdev(backend);

	if (dev)
		distrust_copies(backend->store, dev, true);
}

static unsigned int count_requests(const struct farmem_io *io)
{
	unsigned int requests = 0;

	for (unsigned int i = 0; i < io->nr; i += farmem_io_run(io, i))
		requests++;
	return requests;
}

void farmem_io_submit(struct farmem_backend *backend, struct farmem_io *io)
{
	struct farmem_backend_counters __percpu *counters = &backend->stats->counters;

	io->backend = backend;
	io->started_ns = 0;
	farmem_health_io_begin(io);
	if (io->kind == FARMEM_IO_WRITE) {
		this_cpu_add(counters->write_requests, count_requests(io));
		farmem_wear_count(&backend->wear, io->nr);
	} else if (io->kind != FARMEM_IO_DEMAND) {
		this_cpu_add(counters->read_requests, count_requests(io));
	} else if (this_cpu_inc_return(counters->read_requests) % LATENCY_SAMPLE == 1) {
		io->started_ns = ktime_get_ns();
	}
	backend->store->ops->submit(backend->store, io);
}

static void count_latency(struct farmem_io *io)
{
	u64 ns = ktime_get_ns() - io->started_ns;
	unsigned int bucket = fls64(ns / NSEC_PER_USEC);

	farmem_note_read_time(&io->backend->store->read_ns, ns);
	this_cpu_add(io->backend->stats->read_latency_sum_ns, ns);
	this_cpu_inc(io->backend->stats->read_latency[min(bucket, FARMEM_LATENCY_BUCKETS - 1)]);
}

void farmem_io_done(struct farmem_io *io, int error)
{
	struct farmem_backend_counters __percpu *counters = &io->backend->stats->counters;

	if (io->kind == FARMEM_IO_WRITE)
		this_cpu_add(*(error ? &counters->write_errors : &counters->written_pages), io->nr);
	else
		this_cpu_add(*(error ? &counters->read_errors : &counters->read_pages), io->nr);
	farmem_health_io_end(io, error);
	if (io->started_ns && !error)
		count_latency(io);
	/* Once the pages are unlocked, swapoff can finish and the backend can go. */
	io->done(io, error);
}
