// SPDX-License-Identifier: GPL-2.0
/* Policies' requests that nobody is waiting for, served in order by one worker. */
#include "control/requests.h"
#include "core/meter.h"
#include "evict/victims.h"
#include "mm/lru.h"

/* Of those, so many may be left for later. The others are for the payers that are not in debt. */
#define MAX_LEFT (FARMEM_MAX_REQUESTS / 8)
#define RETRY_DELAY (HZ / 10)

static struct farmem_request *next_request(struct farmem_requests *requests)
{
	struct farmem_request *request;

	guard(spinlock)(&requests->lock);
	request = list_first_entry_or_null(&requests->queue, struct farmem_request, node);
	if (request)
		list_del(&request->node);
	return request;
}

static void end_request(struct farmem_requests *requests, struct farmem_request *request)
{
	scoped_guard(spinlock, &requests->lock)
		requests->nr--;
	farmem_space_put(request->range.space);
	kfree(request);
}

/*
 * Returns false if the payer is over its cpu.max, the process is changing its mappings or the
 * backend is slow to take more, and leaves the rest in @range.
 */
static bool prefetch_range(struct farmem_meter *meter, struct farmem_range *range)
{
	while (range->pages && !farmem_is_closing(meter->att)) {
		struct farmem_range rest = *range;
		struct farmem_fetch fetch;
		int err;

		if (!farmem_work_for_mm(meter, range->space->mm))
			return false;
		farmem_range_cut(&rest, &fetch);
		err = farmem_prefetch_start(meter->att, range->space, &fetch);
		if (err)
			return err != -EAGAIN;
		*range = rest;
		cond_resched();
	}
	return true;
}

/* Makes victims of the pages of the range that lie in the walk's extent. */
static void choose_range(struct farmem_walk *walk, unsigned long start, unsigned long end)
{
	unsigned long base = walk->extent.address;

	start = max(start, base);
	end = min(end, base + PMD_SIZE);
	bitmap_zero(walk->victim_bits, FARMEM_EXTENT_PAGES);
	bitmap_set(walk->victim_bits, farmem_page_index(start), (end - start) >> PAGE_SHIFT);
}

/* Returns as prefetch_range() does. */
static bool evict_extents(struct farmem_meter *meter, struct farmem_pipeline *pipeline,
			  struct farmem_range *range)
{
	unsigned long end = range->address + (range->pages << PAGE_SHIFT);
	struct farmem_attachment *att = pipeline->att;
	unsigned long address = range->address & PMD_MASK;
	struct farmem_walk walk = { .any_mapper = true };

	for (; address < end && !farmem_is_closing(att); address += PMD_SIZE) {
		int err;

		range->address = max(range->address, address);
		range->pages = (end - range->address) >> PAGE_SHIFT;
		if (!farmem_work_for_mm(meter, range->space->mm))
			return false;
		err = farmem_walk_lock_and_begin(att, &walk, range->space, &address, end);
		if (err)
			return err != -EBUSY;
		choose_range(&walk, range->address, end);
		farmem_victims_evict(pipeline, &walk, true);
	}
	return true;
}

static bool evict_range(struct farmem_meter *meter, struct farmem_pipeline *pipeline,
			struct farmem_range *range)
{
	struct farmem_range whole = *range;

	/* The policy may have asked for these very pages just before. */
	farmem_prefetch_flush(meter->att, range->space, range->address,
			      range->address + (range->pages << PAGE_SHIFT));
	pipeline->missed = false;
	if (!evict_extents(meter, pipeline, range))
		return false;
	if (!pipeline->missed)
		return true;
	/* The newest pages are still in per-CPU LRU batches, and no later lap will retry them. */
	farmem_pipeline_drain(pipeline);
	farmem_lru_drain_for(range->space->mm);
	*range = whole;
	return evict_extents(meter, pipeline, range);
}

static bool must_be_left(struct farmem_attachment *att, struct farmem_request *request)
{
	guard(rcu)();
	return !farmem_is_closing(att) &&
	       farmem_payer_rest(farmem_charged(att, request->range.space->mm));
}

static bool serve_request(struct farmem_meter *meter, struct farmem_pipeline **pipeline,
			  struct farmem_request *request)
{
	if (request->evict) {
		*pipeline = *pipeline ?: farmem_pipeline_create(meter->att);
		return !*pipeline || evict_range(meter, *pipeline, &request->range);
	}
	/* Its victims may be the very pages that are wanted back. */
	if (*pipeline)
		farmem_pipeline_drain(*pipeline);
	return prefetch_range(meter, &request->range);
}

static void leave_request(struct farmem_requests *requests, struct farmem_request *request)
{
	if (requests->nr_left == MAX_LEFT) {
		if (request->evict)
			farmem_count(requests->att, dropped_requests, 1);
		else
			farmem_count(requests->att, prefetch_dropped, 1);
		return end_request(requests, request);
	}
	if (!requests->nr_left++)
		requests->retry_at = jiffies + RETRY_DELAY;
	list_add_tail(&request->node, &requests->left);
}

static void requeue_left(struct farmem_requests *requests)
{
	guard(spinlock)(&requests->lock);
	list_splice_init(&requests->left, &requests->queue);
	requests->nr_left = 0;
}

/* The requests that must be left for later let the others pass, and new ones too. */
static void requests_work(struct work_struct *work)
{
	struct farmem_requests *requests = container_of(work, struct farmem_requests, work.work);
	CLASS(farmem_meter, meter)(requests->att);
	struct farmem_pipeline *pipeline = NULL;
	struct farmem_request *request;

	if (requests->nr_left && time_after_eq(jiffies, requests->retry_at))
		requeue_left(requests);
	while ((request = next_request(requests))) {
		if (!must_be_left(requests->att, request) &&
		    serve_request(&meter, &pipeline, request)) {
			end_request(requests, request);
		} else {
			/* Or else to put a request off would add to the debt. */
			farmem_work_for(&meter, NULL);
			leave_request(requests, request);
		}
		cond_resched();
	}
	farmem_pipeline_destroy(pipeline);
	if (requests->nr_left)
		queue_delayed_work(farmem_wq, &requests->work,
				   max_t(long, requests->retry_at - jiffies, 1));
}

int farmem_request_queue(struct farmem_attachment *att, const struct farmem_request *request)
{
	struct farmem_requests *requests = att->requests;
	struct farmem_request *copy;

	guard(spinlock)(&requests->lock);
	/* A detach waits for the queue to empty. */
	if (requests->nr == FARMEM_MAX_REQUESTS || farmem_is_closing(att))
		return -EBUSY;
	copy = kmemdup(request, sizeof(*request), GFP_NOWAIT | __GFP_NOMEMALLOC);
	if (!copy)
		return -EBUSY;
	refcount_inc(&copy->range.space->refs);
	list_add_tail(&copy->node, &requests->queue);
	requests->nr++;
	mod_delayed_work(farmem_wq, &requests->work, 0);
	return 0;
}

void farmem_requests_stop(struct farmem_attachment *att)
{
	struct farmem_request *request;

	disable_delayed_work_sync(&att->requests->work);
	requeue_left(att->requests);
	while ((request = next_request(att->requests)))
		end_request(att->requests, request);
}

void farmem_requests_init(struct farmem_attachment *att)
{
	att->requests->att = att;
	spin_lock_init(&att->requests->lock);
	INIT_LIST_HEAD(&att->requests->queue);
	INIT_LIST_HEAD(&att->requests->left);
	INIT_DELAYED_WORK(&att->requests->work, requests_work);
}
