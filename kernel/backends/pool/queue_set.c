// SPDX-License-Identifier: GPL-2.0
/*
 * All the queues to one server. The server comes up on one queue of each class, and a worker then
 * opens the rest, so no read waits for a card's slow commands or for a queue that cannot be had.
 *
 * The CPUs stand in a row, ordered by NUMA node. A class's open queues divide that row evenly, so
 * the CPUs that share a queue are neighbours.
 */
#include <linux/hash.h>
#include <linux/sched/mm.h>
#include <linux/slab.h>

#include "pool.h"

#define MAX_LANES 128
#define FLUSH_TIMEOUT (HZ / 2)
#define MAX_GROW_DELAY (64 * HZ)

/* How many CPUs share a queue. */
static const unsigned int sharers[FR_NR_QUEUE_CLASSES] = {
	[FR_QUEUE_DEMAND] = 1,
	[FR_QUEUE_BULK] = 4,
	[FR_QUEUE_WRITE] = 8,
};

DEFINE_PER_CPU(u32, fr_cpu_position);

static bool stands_before(int cpu, int other)
{
	if (cpu_to_node(cpu) != cpu_to_node(other))
		return cpu_to_node(cpu) < cpu_to_node(other);
	return cpu < other;
}

static u32 position_of(int cpu)
{
	u64 rank = 0;
	int other;

	if (!cpu_present(cpu))
		return hash_32(cpu, 32);
	for_each_present_cpu(other)
		rank += stands_before(other, cpu);
	return div_u64((2 * rank + 1) << 31, num_present_cpus());
}

/* One of the CPUs that use the queue @index, if its class has @count. */
static int home_cpu(unsigned int index, unsigned int count)
{
	int cpu;

	for_each_present_cpu(cpu)
		if (reciprocal_scale(per_cpu(fr_cpu_position, cpu), count) == index)
			return cpu;
	return cpumask_first(cpu_present_mask);
}

static unsigned int class_size(unsigned int lanes, enum fr_queue_class class)
{
	return DIV_ROUND_UP(lanes, sharers[class]);
}

static noinline unsigned int total_size(unsigned int lanes)
{
	unsigned int total = 0;

	for (int class = 0; class < FR_NR_QUEUE_CLASSES; class ++)
		total += class_size(lanes, class);
	return total;
}

/* All that were allocated, open or not. They are one array. */
#define for_each_queue(set, queue)                      \
	for (struct fr_queue *queue = (set)->queues[0]; \
	     queue < (set)->queues[0] + total_size((set)->lanes); queue++)

unsigned int fr_queues_wanted(struct fr_queue_set *set)
{
	return total_size(set->lanes);
}

/* Once a tick, while the server is up. */
void fr_queues_watch(struct fr_server *server)
{
	struct fr_queue_set *set = &server->queues;
	u32 succeeded = 0;

	for_each_queue(set, queue) {
		if (fr_queue_stalled(queue))
			fr_server_fail(server, -ETIMEDOUT);
		succeeded += data_race(queue->succeeded);
	}
	WRITE_ONCE(set->idle_ticks,
		   succeeded == set->succeeded ? min(set->idle_ticks + 1, FR_STALL_TICKS) : 0);
	set->succeeded = succeeded;
}

/* Whether pages have lately gone to the server or come from it. */
bool fr_queues_are_moving(struct fr_queue_set *set)
{
	return READ_ONCE(set->idle_ticks) < FR_STALL_TICKS;
}

static int open_queue(struct fr_queue_set *set, enum fr_queue_class class, unsigned int index)
{
	struct fr_queue *queue = &set->queues[class][index];
	int err;

	WRITE_ONCE(queue->cpu, home_cpu(index, class_size(set->granted_lanes, class)));
	err = fr_queue_open(queue, set->next_number);
	if (err) {
		fr_queue_stop(queue);
		fr_queue_close(queue);
		return err;
	}
	set->next_number++;
	WRITE_ONCE(set->nr_open[class], index + 1);
	return 0;
}

/* The class whose open queues serve the fewest lanes, or -1 if all have enough. */
static int neediest_class(struct fr_queue_set *set)
{
	unsigned int fewest = set->granted_lanes;
	int neediest = -1;

	for (int class = 0; class < FR_NR_QUEUE_CLASSES; class ++) {
		if (set->nr_open[class] * sharers[class] < fewest) {
			fewest = set->nr_open[class] * sharers[class];
			neediest = class;
		}
	}
	return neediest;
}

/* One queue in each run, so that cancelling it takes no longer than that. */
static void grow_work(struct work_struct *work)
{
	struct fr_server *server = container_of(work, struct fr_server, queues.grow.work);
	struct fr_queue_set *set = &server->queues;
	int class = neediest_class(set), err;
	unsigned int flags;

	if (class < 0 || !fr_server_up(server))
		return;
	flags = memalloc_noio_save();
	err = open_queue(set, class, set->nr_open[class]);
	memalloc_noio_restore(flags);

	if (err && !set->grow_delay && fr_server_up(server))
		pr_notice_ratelimited("%s: cannot add a queue to %s (%pe), going on with %u\n",
				      server->pool->name, server->address.name, ERR_PTR(err),
				      set->next_number);
	set->grow_delay = err ? clamp(2 * set->grow_delay, HZ, MAX_GROW_DELAY) : 0;
	queue_delayed_work(server->wq, &set->grow, set->grow_delay);
}

/* One of each class. Even after an error, the caller owes fr_queues_close(). */
int fr_queues_open_first(struct fr_queue_set *set, u32 granted)
{
	int err = 0;

	set->granted_lanes = set->lanes;
	while (total_size(set->granted_lanes) > granted)
		set->granted_lanes--;
	set->next_number = 0;
	set->grow_delay = 0;
	for (int class = 0; class < FR_NR_QUEUE_CLASSES && !err; class ++)
		err = open_queue(set, class, 0);
	return err;
}

void fr_queues_open_rest(struct fr_server *server)
{
	queue_delayed_work(server->wq, &server->queues.grow, 0);
}

void fr_queues_open_no_more(struct fr_queue_set *set)
{
	cancel_delayed_work_sync(&set->grow);
}

/* The link has failed. Every transfer ends. */
void fr_queues_close(struct fr_queue_set *set)
{
	unsigned long deadline;

	fr_queues_open_no_more(set);
	for_each_queue(set, queue)
		fr_queue_stop(queue);
	deadline = jiffies + FLUSH_TIMEOUT;
	for_each_queue(set, queue)
		fr_queue_await_flush(queue, deadline);
	for_each_queue(set, queue)
		fr_queue_close(queue);
	for (int class = 0; class < FR_NR_QUEUE_CLASSES; class ++)
		WRITE_ONCE(set->nr_open[class], 0);
}

/* Even after an error, the caller owes fr_queues_exit(). */
int fr_queues_init(struct fr_server *server)
{
	/* A CPU that is offline now gets a queue too; one that is added later shares. */
	unsigned int lanes = min_t(unsigned int, num_present_cpus(), MAX_LANES);
	struct fr_queue *queue = kvcalloc(total_size(lanes), sizeof(*queue), GFP_KERNEL);
	struct fr_queue_set *set = &server->queues;
	int cpu;

	if (!queue)
		return -ENOMEM;
	INIT_DELAYED_WORK(&set->grow, grow_work);
	for_each_possible_cpu(cpu)
		WRITE_ONCE(per_cpu(fr_cpu_position, cpu), position_of(cpu));
	set->lanes = lanes;
	for (int class = 0; class < FR_NR_QUEUE_CLASSES; class ++) {
		unsigned int count = class_size(lanes, class);

		set->queues[class] = queue;
		for (unsigned int i = 0; i < count; i++)
			if (fr_queue_init(queue++, server, class, home_cpu(i, count)))
				return -ENOMEM;
	}
	return 0;
}

void fr_queues_exit(struct fr_queue_set *set)
{
	for_each_queue(set, queue)
		fr_queue_exit(queue);
	kvfree(set->queues[0]);
}
