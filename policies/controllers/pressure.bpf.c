// SPDX-License-Identifier: GPL-2.0
/*
 * Holds each service's stalls on memory under --pressure, and saves what that allows.
 *
 * The forecast says how much can be far. Three corrections, from slow to fast, go by the stalls
 * that misses really cause:
 *
 *   trust  scales the stalls that are planned for, until the real ones meet the aim;
 *   debt   is stall time over the target, and stops eviction until it is paid off;
 *   surge  is stall time far over the target, and has each miss fetch the pages around it.
 *
 * A surge that goes on is a burst. That lifts the budgets, and the forecast starts afresh.
 *
 * Good: services with any mix of busy and idle memory, whose load changes slowly or seldom.
 * Bad: a job that goes through all its memory at long intervals has a burst for the first few.
 */
#include <farmem/forecast.h>

/* A cost is judged by the misses of about this time, and the expected cost counts as so many. */
#define COST_MEMORY_MS 16000
#define EXPECTED_MISSES 2
#define MIN_MISS_NS 2000
/* A miss that nothing times, as of page cache on a RAM disk, costs this share of the expected. */
#define MIN_COST_SHARE 64

#define MIN_TRUST (FARMEM_ONE / 16)
#define MAX_TRUST (2 * FARMEM_ONE)
/* Stalls that are off by the whole aim change the trust by 1 in this time. */
#define TRUST_MS 40000
/* Other stalls come off the aim as a slow mean, and leave at least this share of it. */
#define OTHER_MEMORY_MS 60000
#define MIN_AIM_SHARE 4

/* Thresholds are so many seconds' worth of the target, plus so many misses. */
#define HOLD_SECONDS 3
#define HOLD_MISSES 2
#define MAX_DEBT_SECONDS 12
#define FETCH_SECONDS 3
#define FETCH_MISSES 3
#define BURST_SECONDS 10
#define BURST_MISSES 12
/* A surge drains at this percentage of the target. One slow miss counts as so many usual ones. */
#define SURGE_PERCENT 150
#define MAX_MISS_WEIGHT 4
#define MIN_FETCH_PAGES 16

/* The forecast remembers long enough to see so many misses, and longer once bursts recur. */
#define MEMORY_MISSES 16
#define MIN_MEMORY_MS 16000
#define MAX_MEMORY_MS 600000
#define RECURRENCE_MS 300000
#define CALM_MEMORIES 16

/* In each round, eviction goes this share of the way, so that stalls can stop it. */
#define STEP_SHARE 6
#define MIN_STEP_PAGES 64

struct account {
	u64 last_misses, last_miss_ns; /* the module's counts */
	u64 misses, stall_ns; /* these two fade; @misses is in units of FARMEM_ONE */
	u64 all, far; /* pages */
	u64 allowed; /* to be far */
	u64 burst_ms; /* when the last burst of its misses began */
};

struct state {
	struct farmem_forecast forecast;
	struct account accounts[4]; /* by kind */
	u64 now_ms, stall_ns, io_stall_ns; /* of the service, at the last round */
	u64 target_ns; /* in each second, as is the next */
	u64 other_ns;
	u64 trust;
	u64 debt_ns, surge_ns;
	u64 misses; /* since the last round */
	u64 memory_ms;
	u64 calm_ms; /* when a burst last began, or @memory_ms last fell */
	bool bursting;
};

/* Services have their rounds one at a time. */
struct {
	struct farmem_memory memory;
	u64 elapsed_ms;
	u64 stall_ns, io_stall_ns; /* that no miss has been blamed for yet */
	u64 own_ns, surge_ns;
	u64 room; /* on the backends */
	bool hold;
} this_round;

static __always_inline u64 less(u64 value, u64 by)
{
	return value > by ? value - by : 0;
}

static __always_inline u64 clamp(u64 value, u64 least, u64 most)
{
	return farmem_min(farmem_max(value, least), most);
}

static __always_inline u64 fade(u64 value, u64 memory_ms)
{
	return value * memory_ms / (memory_ms + this_round.elapsed_ms);
}

static __always_inline u64 mapped_miss_ns(const struct state *state)
{
	return state->forecast.curves[FARMEM_KIND_MAPPED].miss_ns;
}

static __always_inline u64 threshold(const struct state *state, u64 seconds, u64 misses)
{
	return seconds * state->target_ns + misses * mapped_miss_ns(state);
}

/* A kind is blamed for no more stall time than its misses can have taken. */
FARMEM_FUNCTION u64 blame(u64 most_ns, u64 kind)
{
	u64 seen_ns = kind == FARMEM_KIND_CACHE ?
			      farmem_max(this_round.stall_ns, this_round.io_stall_ns) :
			      this_round.stall_ns;
	u64 ns = farmem_min(most_ns, seen_ns);

	this_round.stall_ns = less(this_round.stall_ns, ns);
	this_round.io_stall_ns = less(this_round.io_stall_ns, ns);
	return ns;
}

FARMEM_FUNCTION u64 miss_cost(struct account *account, u64 expected_ns)
{
	if (!account)
		return 0;
	return farmem_max((account->stall_ns + EXPECTED_MISSES * expected_ns) * FARMEM_ONE /
				  (account->misses + EXPECTED_MISSES * FARMEM_ONE),
			  farmem_max(expected_ns / MIN_COST_SHARE, MIN_MISS_NS));
}

/* Takes in this_round.memory. */
FARMEM_FUNCTION u64 observe(struct state *state, u64 kind)
{
	struct farmem_memory *memory = &this_round.memory;
	struct farmem_curve *curve;
	struct account *account;
	u64 misses, stall_ns, memory_ms;

	if (!state)
		return 0;
	curve = &FARMEM_AT(state->forecast.curves, kind);
	account = &FARMEM_AT(state->accounts, kind);
	misses = memory->misses - account->last_misses;
	stall_ns = blame(memory->miss_ns - account->last_miss_ns, kind);
	this_round.own_ns += stall_ns;
	this_round.surge_ns += farmem_min(stall_ns, misses * MAX_MISS_WEIGHT * curve->miss_ns);
	account->last_misses = memory->misses;
	account->last_miss_ns = memory->miss_ns;
	account->misses = fade(account->misses, COST_MEMORY_MS) + misses * FARMEM_ONE;
	account->stall_ns = fade(account->stall_ns, COST_MEMORY_MS) + stall_ns;
	curve->miss_ns = miss_cost(account, farmem_expected_miss_ns(memory));

	memory_ms = MEMORY_MISSES * curve->miss_ns * 1000 / state->target_ns;
	farmem_curve_update(curve, memory, clamp(memory_ms, state->memory_ms, MAX_MEMORY_MS));
	account->all = 0;
#pragma unroll
	for (int bucket = 0; bucket < FARMEM_AGE_BUCKETS; bucket++)
		account->all += memory->pages[bucket];
	account->far = less(account->all, memory->local);
	return 0;
}

FARMEM_FUNCTION u64 forget(struct state *state)
{
	if (!state)
		return 0;
	farmem_for(i, FARMEM_NR_KINDS * 16) {
		struct farmem_curve *curve = &FARMEM_AT(state->forecast.curves, i / 16);
		struct farmem_point *point = &FARMEM_AT(curve->points, i);

		point->reuses = point->watched = 0;
		point->rate = FARMEM_UNKNOWN_RATE;
	}
	return 0;
}

/* Returns whether the kind that stalls most has had another burst lately. */
FARMEM_FUNCTION u64 note_burst(struct state *state)
{
	u64 worst = farmem_zero, last_ms;

	if (!state)
		return 0;
	farmem_for(kind, FARMEM_NR_KINDS)
		if (FARMEM_AT(state->accounts, kind).stall_ns >
		    FARMEM_AT(state->accounts, worst).stall_ns)
			worst = kind;
	last_ms = FARMEM_AT(state->accounts, worst).burst_ms;
	FARMEM_AT(state->accounts, worst).burst_ms = state->now_ms;
	return last_ms && state->now_ms - last_ms < RECURRENCE_MS + state->memory_ms;
}

/* A lone burst is a change of phase, and the past misleads. One that recurs is to be remembered. */
FARMEM_FUNCTION u64 follow_bursts(struct state *state)
{
	if (!state)
		return 0;
	if (!state->bursting && state->surge_ns >= threshold(state, BURST_SECONDS, BURST_MISSES)) {
		if (note_burst(state))
			state->memory_ms = farmem_min(2 * state->memory_ms, MAX_MEMORY_MS);
		state->calm_ms = state->now_ms;
		state->bursting = true;
	} else if (state->bursting &&
		   state->surge_ns < threshold(state, FETCH_SECONDS, FETCH_MISSES)) {
		state->bursting = false;
		/* Readahead makes the misses of a burst cheap, and those that follow will not be. */
		state->accounts[FARMEM_KIND_CACHE].misses = 0;
		state->accounts[FARMEM_KIND_CACHE].stall_ns = 0;
		if (state->memory_ms == MIN_MEMORY_MS)
			forget(state);
	} else if (state->now_ms - state->calm_ms > CALM_MEMORIES * state->memory_ms) {
		state->memory_ms = farmem_max(state->memory_ms / 2, MIN_MEMORY_MS);
		state->calm_ms = state->now_ms;
	}
	return 0;
}

/* Returns the stall time of each second to plan for. */
FARMEM_FUNCTION u64 correct(struct state *state)
{
	u64 allowed_ns, aim_ns, aimed_ns;

	if (!state)
		return 0;
	allowed_ns = state->target_ns * this_round.elapsed_ms / 1000;
	state->debt_ns = farmem_min(less(state->debt_ns + this_round.own_ns, allowed_ns),
				    threshold(state, MAX_DEBT_SECONDS, HOLD_MISSES));
	state->surge_ns = farmem_min(
		less(state->surge_ns + this_round.surge_ns, allowed_ns * SURGE_PERCENT / 100),
		threshold(state, BURST_SECONDS, BURST_MISSES));
	state->misses = 0;
	follow_bursts(state);
	this_round.hold = state->debt_ns > threshold(state, HOLD_SECONDS, HOLD_MISSES);

	/* Giving memory back does nothing for the stalls that no miss was blamed for. */
	state->other_ns = (state->other_ns * OTHER_MEMORY_MS +
			   farmem_min(this_round.stall_ns, 4 * allowed_ns) * 1000) /
			  (OTHER_MEMORY_MS + this_round.elapsed_ms);
	aim_ns = state->target_ns * FARMEM_AIM_PERCENT / 100;
	aim_ns = farmem_max(less(aim_ns, state->other_ns), aim_ns / MIN_AIM_SHARE);

	aimed_ns = aim_ns * TRUST_MS / 1000;
	if (!state->bursting)
		state->trust =
			clamp(less(state->trust + FARMEM_ONE * this_round.elapsed_ms / TRUST_MS,
				   FARMEM_ONE * this_round.surge_ns / aimed_ns),
			      MIN_TRUST, MAX_TRUST);
	return state->bursting ? 0 : aim_ns * state->trust / FARMEM_ONE;
}

/* Returns the kind's budget. */
FARMEM_FUNCTION u64 step(struct state *state, u64 kind)
{
	struct account *account;
	u64 goal, from;

	if (!state)
		return FARMEM_NO_BUDGET;
	account = &FARMEM_AT(state->accounts, kind);
	goal = FARMEM_AT(state->forecast.curves, kind).far;
	/* A kind that has caused no stalls lately need not wait for the debt of another. */
	if (this_round.hold && account->stall_ns > state->target_ns)
		goal = farmem_min(goal, account->far);
	if (kind != FARMEM_KIND_CACHE)
		goal = farmem_min(goal, account->far + this_round.room);
	from = farmem_max(account->allowed, account->far);
	account->allowed = farmem_min(goal, from + less(goal, from) / STEP_SHARE + MIN_STEP_PAGES);
	return account->allowed ? less(account->all, account->allowed) : FARMEM_NO_BUDGET;
}

FARMEM_FUNCTION u64 begin_round(struct state *state, u64 now_ms, u64 stall_ns, u64 io_stall_ns)
{
	if (!state)
		return 0;
	if (!state->now_ms) {
		state->now_ms = state->calm_ms = now_ms;
		state->stall_ns = stall_ns;
		state->io_stall_ns = io_stall_ns;
		state->trust = FARMEM_ONE;
		state->memory_ms = MIN_MEMORY_MS;
	}
	this_round.elapsed_ms = now_ms - state->now_ms;
	this_round.stall_ns = less(stall_ns, state->stall_ns);
	this_round.io_stall_ns = less(io_stall_ns, state->io_stall_ns);
	this_round.own_ns = this_round.surge_ns = 0;
	state->now_ms = now_ms;
	state->stall_ns = stall_ns;
	state->io_stall_ns = io_stall_ns;
	return 0;
}

static __always_inline struct state *state_of(struct farmem_service *service)
{
	_Static_assert(sizeof(struct state) <= FARMEM_SERVICE_STATE_BYTES, "the state must fit");
	return (struct state *)farmem_service_state(service, sizeof(struct state));
}

void FARMEM_HOOK(pressure_control, struct farmem_group *group, struct farmem_service *service)
{
	struct state *state = state_of(service);
	u64 stall_ns;

	if (!state)
		return;
	/* Millionths of a second, in nanoseconds. */
	state->target_ns = service->target_ppm * 1000;
	begin_round(state, service->now_ms, service->stall_ns, service->io_stall_ns);
	this_round.room = group->backend_room;
	/* Page cache comes last, as its misses are not timed. */
#pragma unroll
	for (int i = 0; i < FARMEM_NR_KINDS; i++) {
		static const u32 order[] = { FARMEM_KIND_MAPPED, FARMEM_KIND_TMPFS,
					     FARMEM_KIND_CACHE };

		farmem_service_read(service, order[i], &this_round.memory,
				    sizeof(this_round.memory));
		observe(state, order[i]);
	}
	stall_ns = correct(state);
	farmem_plan(&state->forecast, stall_ns);
#pragma unroll
	for (int kind = 0; kind < FARMEM_NR_KINDS; kind++)
		farmem_service_set_budget(service, kind, step(state, kind));
}

/*
 * The pages to fetch for one miss, a power of two. At first, enough for all that is far to come
 * back within the misses that 10 s allow. It doubles as the surge grows.
 */
FARMEM_FUNCTION u64 fetch_pages(struct state *state)
{
	u64 surge_ns, from_ns, pages, doublings;

	if (!state || !state->target_ns)
		return 0;
	surge_ns = state->surge_ns + ++state->misses * mapped_miss_ns(state);
	from_ns = threshold(state, FETCH_SECONDS, FETCH_MISSES);
	if (surge_ns <= from_ns)
		return 0;
	pages = state->accounts[FARMEM_KIND_MAPPED].far * mapped_miss_ns(state) /
		(10 * state->target_ns);
	doublings = farmem_min((surge_ns - from_ns) / threshold(state, 1, 1), 8);
	pages = farmem_min(farmem_max(pages, MIN_FETCH_PAGES) << doublings, FARMEM_EXTENT_PAGES);
	return 1ULL << farmem_log2(pages);
}

void FARMEM_HOOK(pressure_missed, struct farmem_group *group, struct farmem_service *service,
		 struct farmem_fault *fault)
{
	u64 pages = fetch_pages(state_of(service));
	u64 bytes = pages << FARMEM_PAGE_SHIFT;

	/* At one of the operator's limits, whatever comes back pushes something else out. */
	if (pages && !(fault->flags & FARMEM_FAULT_LATE_PREFETCH) &&
	    less(group->budget, group->usage) > 2 * pages + group->usage / 16)
		farmem_prefetch(group, fault->pid, fault->address & -bytes, pages, 1);
}

FARMEM_POLICY("Saves what it can within the pressure target", .control = (void *)pressure_control,
	      .missed = (void *)pressure_missed);
