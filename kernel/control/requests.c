// SPDX-License-Identifier: GPL-2.0
/* Policies' requests that nobody is waiting for, served in order by one worker. */
#include "control/requests.h"
#include "evict/victims.h"
#include "mm/lru.h"

#define MAX_REQUESTS 8192

static void free_request(struct farmem_request *request)
{
	farmem_space_put(request->range.space);
	kfree(request);
}

static struct farmem_request *next_request(struct farmem_requests *requests)
{
	struct farmem_request *request;

	guard(spinlock)(&requests->lock);
	request = list_first_entry_or_null(&requests->queue, struct farmem_request, node);
	if (request) {
		list_del(&request->node);
		requests->nr--;
	}
	return request;
}

static void prefetch_range(struct farmem_attachment *att, struct farmem_request *request)
{
	struct farmem_fetch fetch;

	while (request->range.pages && !farmem_is_closing(att)) {
		farmem_range_cut(&request->range, &fetch);
		if (farmem_prefetch_now(att, request->range.space, &fetch))
			return;
		cond_resched();
	}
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

static void evict_extents(struct farmem_pipeline *pipeline, const struct farmem_request *request)
{
	unsigned long end = request->range.address + (request->range.pages << PAGE_SHIFT);
	struct farmem_attachment *att = pipeline->att;
	unsigned long address = request->range.address & PMD_MASK;
	struct farmem_walk walk = { .any_mapper = true };

	for (; !farmem_is_closing(att); address += PMD_SIZE) {
		if (farmem_walk_lock_and_begin(att, &walk, request->range.space, &address, end))
			return;
		choose_range(&walk, request->range.address, end);
		farmem_victims_evict(pipeline, &walk, true);
	}
}

static void evict_range(struct farmem_pipeline *pipeline, const struct farmem_request *request)
{
	pipeline->missed = false;
	evict_extents(pipeline, request);
	if (!pipeline->missed)
		return;
	/* The newest pages are still in per-CPU LRU batches, and no later lap will retry them. */
	farmem_pipeline_drain(pipeline);
	farmem_lru_drain_all();
	evict_extents(pipeline, request);
}

static void requests_work(struct work_struct *work)
{
	struct farmem_attachment *att = container_of(work, struct farmem_requests, work)->att;
	struct farmem_pipeline *pipeline = NULL;
	struct farmem_request *request;

	while ((request = next_request(att->requests))) {
		if (request->evict) {
			pipeline = pipeline ?: farmem_pipeline_create(att);
			if (pipeline)
				evict_range(pipeline, request);
		} else {
			/* Its victims may be the very pages that are wanted back. */
			if (pipeline)
				farmem_pipeline_drain(pipeline);
			prefetch_range(att, request);
		}
		free_request(request);
		cond_resched();
	}
	farmem_pipeline_destroy(pipeline);
}

int farmem_request_queue(struct farmem_attachment *att, const struct farmem_request *request)
{
	struct farmem_requests *requests = att->requests;
	struct farmem_request *copy;

	guard(spinlock)(&requests->lock);
	/* A detach waits for the queue to empty. */
	if (requests->nr == MAX_REQUESTS || farmem_is_closing(att))
		return -EBUSY;
	copy = kmemdup(request, sizeof(*request), GFP_NOWAIT | __GFP_NOMEMALLOC);
	if (!copy)
		return -EBUSY;
	refcount_inc(&copy->range.space->refs);
	list_add_tail(&copy->node, &requests->queue);
	requests->nr++;
	queue_work(farmem_wq, &requests->work);
	return 0;
}

void farmem_requests_stop(struct farmem_attachment *att)
{
	struct farmem_request *request;

	disable_work_sync(&att->requests->work);
	while ((request = next_request(att->requests)))
		free_request(request);
}

void farmem_requests_init(struct farmem_attachment *att)
{
	att->requests->att = att;
	spin_lock_init(&att->requests->lock);
	INIT_LIST_HEAD(&att->requests->queue);
	INIT_WORK(&att->requests->work, requests_work);
}
