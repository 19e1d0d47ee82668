/* SPDX-License-Identifier: GPL-2.0 */
/* The node's pods, and what is to become of each. Nothing here waits, or talks to the module. */
#ifndef FARMEM_NRI_PODS_H
#define FARMEM_NRI_PODS_H

#include <jansson.h>
#include <stdbool.h>
#include <sys/queue.h>

#include "api.pb-c.h"

/* A pod's record has the settings that it was attached with, and is empty while they change. */
#define RECORD_SUFFIX ".attached"

struct pod {
	TAILQ_ENTRY(pod) entry;
	uint64_t id; /* of its cgroup */
	char *cgroup; /* with the mount point */
	char *title; /* NAMESPACE/NAME */
	json_t *names; /* as in loader/system/pod.h */
	json_t *settings; /* NULL unless it is to be offloaded */
	char *problem; /* with its annotations, as last reported; or NULL */
	bool due; /* its attachment may not match @settings */
	unsigned int failures; /* of the worker, in a row */
	uint64_t retry_ms;
};

/* Takes @config over. It applies to each pod from the next pod_meet() on. */
void pods_configure(json_t *config);

/* Notes a pod, new or known, and judges it afresh. NULL if it has no cgroup of its own. */
struct pod *pod_meet(const Nri__Sandbox *sandbox);
void pod_add_container(struct pod *pod, const Nri__Container *container);

/* For a container of an offloaded pod, whose memory @limit is 0 or -1 if it has none. */
uint64_t pod_swap_max(const struct pod *pod, uint64_t limit);

/* False for a container that has no cgroup. */
bool pod_has_swap_max(const struct pod *pod, const Nri__Container *container, uint64_t bytes);

void pod_make_due(struct pod *pod);
bool pod_is_gone(const struct pod *pod);
struct pod *pod_find(uint64_t id);

/* A pod that is due and need not wait for a retry, or NULL. */
struct pod *pods_next_due(void);

/* Forgets the pods whose cgroups have gone. */
void pods_sweep(void);

/* Removes the files of pods that are not known, once the runtime has listed them all. */
void pods_sweep_files(void);

#endif
