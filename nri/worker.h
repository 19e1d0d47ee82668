/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Attaching and detaching pods. That waits for farmemctl's lock, the verifier and backends, and
 * the runtime cannot wait so long. So a child process does it, for one pod at a time.
 */
#ifndef FARMEM_NRI_WORKER_H
#define FARMEM_NRI_WORKER_H

#include <stdint.h>

struct worker {
	int fd; /* a pidfd, which is readable once the child has ended; or -1 */
	uint64_t pod_id;
};

/* Collects a child that has ended, and starts one if a pod is due. It never waits. */
void worker_advance(struct worker *worker);

#endif
