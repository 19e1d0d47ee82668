// SPDX-License-Identifier: GPL-2.0
/*
 * Takes a surge of faults for a change of phase, and evicts what has not been
 * used since it began, with no budget at all. Under a budget it is LRU.
 *
 * Good: batch jobs whose stages each have their own working set.
 * Bad: a service that allocates in bursts loses its warm pages at each of them.
 */
#include <farmem/rank.h>

FARMEM_PARAM(
	u32, surge, 10, 1, 100,
	"percent of local memory that must arrive in a scan, above the usual, to start a phase");
FARMEM_PARAM(u32, grace_scans, 2, 1, 1000, "scans in which an old page may prove its use");
FARMEM_PARAM(u32, max_pages, 524288, 1, 1073741824, "the most pages evicted early in a scan");
FARMEM_PARAM(u32, scan_ms, 1000, 10, 600000, "the time between scans");

/* A few stray pages are no phase, however small the cgroup. */
#define MIN_SURGE_PAGES 256
#define SEEN (1U << 28)
#define STAMP_MASK (SEEN - 1)

static u64 arrivals; /* pages faulted in or first touched, since the last scan */
static u64 usual_arrivals;
static u32 surge_clock; /* pages last used before this are old */
static u32 scans_left; /* of grace */
static bool reclaiming;
static s64 quota;

static u32 looks_idle(struct farmem_page *page)
{
	u32 idle = (page->clock - page->state) & STAMP_MASK;

	if (page->accessed || page->arrived)
		idle = 0;
	else if (!page->state)
		idle = farmem_idle_looks(page);
	page->state = SEEN | ((page->clock - idle) & STAMP_MASK);
	arrivals += page->arrived;

	if (page->scanning && quota > 0 && idle > page->clock - surge_clock) {
		quota--;
		return FARMEM_EVICT_NOW;
	}
	return idle;
}

static bool surging(const struct farmem_group *group)
{
	return arrivals >
	       2 * usual_arrivals + farmem_max(group->usage * param_surge / 100, MIN_SURGE_PAGES);
}

static void watch_for_surge(struct farmem_group *group)
{
	/* To the first scan of an attachment, every page seems to have just arrived. */
	if (group->scans <= 1)
		arrivals = 0;
	if (!reclaiming && surging(group)) {
		reclaiming = true;
		surge_clock = farmem_clock();
		scans_left = param_grace_scans;
	} else if (scans_left) {
		scans_left--;
	} else if (quota > 0) {
		/* The scan did not use up its quota, so no old page is left. */
		reclaiming = false;
	}
	quota = reclaiming && !scans_left ? param_max_pages : 0;
	usual_arrivals = (3 * usual_arrivals + arrivals) / 4;
	arrivals = 0;
}

FARMEM_RANKED_POLICY("Evicts the old working set soon after a change of phase",
		     .coldness = looks_idle, .scan_end = watch_for_surge,
		     .scan_interval_ms = &param_scan_ms);
