/* SPDX-License-Identifier: MIT */
/*
 * All that a scheduler sleeps on, behind one epoll descriptor: the descriptors and
 * times that its tasks wait for, and a bell for other threads to ring.
 */
#ifndef LIBFARMEM_POLLER_H
#define LIBFARMEM_POLLER_H

#include <sys/queue.h>

#include "lib/util.h"

struct task;
struct watch;

struct poller {
	int epoll, bell, timer;
	struct watch **by_fd; /* a list for each descriptor */
	size_t nr_fds;
	TAILQ_HEAD(watches, watch) by_time;
	bool used; /* some task has waited for a descriptor or a time */
};

int poller_init(struct poller *poller);
void poller_destroy(struct poller *poller);

void poller_ring(struct poller *poller);
void poller_silence(struct poller *poller);

/* Returns a list of the tasks whose waits are over. With @sleep, it first waits for any event. */
struct task *poller_collect(struct poller *poller, bool sleep);

#endif
