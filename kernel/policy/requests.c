// SPDX-License-Identifier: GPL-2.0
/* Policies' requests that nobody is waiting for, served in order by one worker. */
#include "core/attachment.h"
#include "evict/pipeline.h"
#include "evict/victims.h"
#include "fault/read.h"
#include "hooks/symbols.h"
#include "scan/look.h"

#define MAX_REQUESTS 8192

static void free_request(struct farmem_request *request)
{
	farmem_space_put(request->space);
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

	while (request->pages && !READ_ONCE(att->closing)) {
		farmem_request_cut(request, &fetch);
		if (farmem_prefetch_now(att, request->space, &fetch))
			return;
		cond_resched();
	}
}

/* Marks the part of the range that lies in the look's extent. */
static void mark_range(struct farmem_look *look, unsigned long start, unsigned long end)
{
	unsigned long base = look->extent.address;

	start = max(start, base);
	end = min(end, base + PMD_SIZE);
	bitmap_zero(look->victim_bits, FARMEM_EXTENT_PAGES);
	bitmap_set(look->victim_bits, farmem_page_index(start), (end - start) >> PAGE_SHIFT);
}

static void sweep_range(struct farmem_pipeline *pipeline, const struct farmem_request *request)
{
	unsigned long end = request->address + (request->pages << PAGE_SHIFT);
	struct farmem_attachment *att = pipeline->att;
	unsigned long address = request->address & PMD_MASK;
	struct farmem_look look = { .any_mapper = true };

	for (; !READ_ONCE(att->closing); address += PMD_SIZE) {
		if (farmem_look_open_patiently(att, &look, request->space, &address, end))
			return;
		mark_range(&look, request->address, end);
		farmem_victims_evict(pipeline, &look, true);
	}
}

static void evict_range(struct farmem_pipeline *pipeline, const struct farmem_request *request)
{
	pipeline->missed = false;
	sweep_range(pipeline, request);
	if (!pipeline->missed)
		return;
	/* The newest pages wait in the CPUs' batches, and no later lap comes for these. */
	farmem_pipeline_drain(pipeline);
	kcall(lru_add_drain_all)();
	sweep_range(pipeline, request);
}

static void serve(struct work_struct *work)
{
	struct farmem_attachment *att = container_of(work, struct farmem_attachment, requests.work);
	struct farmem_pipeline *pipeline = NULL;
	struct farmem_request *request;

	while ((request = next_request(&att->requests))) {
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

/* From a policy's hook. Takes a copy, with its own reference to the space. */
int farmem_request_queue(struct farmem_attachment *att, const struct farmem_request *request)
{
	struct farmem_requests *requests = &att->requests;
	struct farmem_request *copy;

	guard(spinlock)(&requests->lock);
	/* A detach waits for the queue to empty. */
	if (requests->nr == MAX_REQUESTS || READ_ONCE(att->closing))
		return -EBUSY;
	copy = kmemdup(request, sizeof(*request), GFP_NOWAIT | __GFP_NOMEMALLOC);
	if (!copy)
		return -EBUSY;
	refcount_inc(&copy->space->refs);
	list_add_tail(&copy->node, &requests->queue);
	requests->nr++;
	queue_work(farmem_wq, &requests->work);
	return 0;
}

void farmem_requests_stop(struct farmem_attachment *att)
{
	struct farmem_request *request;

	disable_work_sync(&att->requests.work);
	while ((request = next_request(&att->requests)))
		free_request(request);
}

void farmem_requests_init(struct farmem_attachment *att)
{
	spin_lock_init(&att->requests.lock);
	INIT_LIST_HEAD(&att->requests.queue);
	INIT_WORK(&att->requests.work, serve);
}
