/* SPDX-License-Identifier: GPL-2.0 */
/* What the files of control/ share. */
#ifndef FARMEM_LIFE_H
#define FARMEM_LIFE_H

#include "control/control.h"
#include "control/requests.h"
#include "evict/evictor.h"
#include "policy/policy.h"
#include "pressure/round.h"
#include "scan/scanner.h"
#include "service/services.h"

/* An attachment with all its parts, in one allocation. */
struct farmem_life {
	struct farmem_attachment att;
	struct farmem_services services;
	struct farmem_walker walker;
	struct farmem_policy_slot policy, controller;
	struct farmem_evictors evictors;
	struct farmem_prefetcher prefetcher;
	struct farmem_scanner scanner;
	struct farmem_rounds rounds;
	struct farmem_requests requests;

	/* The watch's. */
	unsigned long watch_delay;
	long watched_budget;

	struct mutex recall_lock;
	struct dentry *bpffs_dir;
	struct completion unused;
};

/* life.c. The observer goes through these steps too. */

struct farmem_attachment *farmem_attachment_create(struct mem_cgroup *memcg);
void farmem_attachment_start(struct farmem_attachment *att);
void farmem_attachment_stop(struct farmem_attachment *att);
void farmem_attachment_destroy(struct farmem_attachment *att);

/* Ends the attachments whose cgroups are gone, soon. */
void farmem_attachments_reap(void);

/* watch.c */

void farmem_watch_work(struct work_struct *work);
bool farmem_attachment_quiesce(struct farmem_attachment *att);
bool farmem_attachment_is_idle(struct farmem_attachment *att);

/* recall.c */

int farmem_recall(struct farmem_attachment *att, struct farmem_detach *detach);

/* bpffs.c */

struct dentry *farmem_bpffs_get(int fd);
void farmem_bpffs_put(struct dentry *dir);
void farmem_bpffs_remove(struct dentry *dir);

#endif
