/* SPDX-License-Identifier: GPL-2.0 */
/*
 * A survey tracks every service in a cgroup, and moves nothing. Attachments track their own
 * meanwhile. The rest are scanned by the observer: an attachment without tiers, which is not in
 * the table, so that no hook finds it.
 */
#ifndef FARMEM_SURVEY_H
#define FARMEM_SURVEY_H

#include "uapi/farmem.h"

struct farmem_attachment;
struct mem_cgroup;

struct farmem_survey {
	const void *owner;
	struct farmem_store *store; /* is offered the samples, and keeps none */
	struct farmem_backend *backend; /* NULL if @store is the survey's own */
};

/* It lasts until its @owner, an open file, is closed. */
int farmem_survey_begin(const void *owner, const struct farmem_survey_request *request);
void farmem_survey_end(const void *owner);

/* Whether @memcg has any service that is being surveyed. */
bool farmem_survey_covers(struct mem_cgroup *memcg);

/* Under RCU: the observer, or NULL. */
struct farmem_attachment *farmem_observer(void);
/* The same with a reference. */
struct farmem_attachment *farmem_observer_get(void);

/* Under RCU: the attachment or observer whose scans see @memcg, or NULL. */
struct farmem_attachment *farmem_scanned_by(struct mem_cgroup *memcg);

#endif
