/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/*
 * Polling for a message before sleeping for it. A card brings the answer in a few microseconds,
 * far sooner than a sleep and a wake-up take. A software device may need this very CPU to bring
 * it, and an idle peer sends none, so each poll in vain doubles the waits that go without one.
 */
#ifndef FARMEM_POLLING_H
#define FARMEM_POLLING_H

#include <stdint.h>
#include <time.h>

#define POLLING_NS 50000
#define POLLING_MAX_PAUSE 1024

/* Starts as zeros. */
struct polling {
	unsigned int pause; /* waits that go without polling after the latest failure */
	unsigned int paused; /* those that are left */
};

static inline uint64_t polling_now_ns(void)
{
	struct timespec now;

	clock_gettime(CLOCK_MONOTONIC, &now);
	return now.tv_sec * 1000000000ULL + now.tv_nsec;
}

/* Calls @look at least once, and returns its first result that is not 0, or else 0. */
static inline int poll_briefly(struct polling *polling, int (*look)(void *), void *argument)
{
	int found = look(argument);

	if (found)
		return found;
	if (polling->paused) {
		polling->paused--;
		return 0;
	}
	for (uint64_t end = polling_now_ns() + POLLING_NS; !found && polling_now_ns() < end;)
		found = look(argument);
	if (found)
		polling->pause = 0;
	else if (polling->pause < POLLING_MAX_PAUSE)
		polling->pause = 2 * polling->pause ?: 1;
	polling->paused = polling->pause;
	return found;
}

#endif
