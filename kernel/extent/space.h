/* SPDX-License-Identifier: GPL-2.0 */
/* The processes of an attachment. */
#ifndef FARMEM_SPACE_H
#define FARMEM_SPACE_H

#include <linux/workqueue.h>

#include "extent/record.h"
#include "mm/swapin.h"

/* An address space in an attachment. Found under RCU. */
struct farmem_space {
	struct mm_struct *mm; /* mmgrab() */
	u32 pid;
	refcount_t refs;
	struct farmem_records records;
	struct rcu_work free;
};

struct farmem_space *farmem_space_of(struct farmem_attachment *att, struct mm_struct *mm);
void *farmem_space_find_member(void *att, struct mm_struct *mm);
struct farmem_record *farmem_record_of(struct farmem_attachment *att,
				       const struct farmem_far_page *page, unsigned int *index);
void farmem_space_add(struct farmem_attachment *att, struct mm_struct *mm);
struct farmem_space *farmem_space_get(struct farmem_attachment *att, u32 pid);
struct farmem_space *farmem_space_get_next(struct farmem_attachment *att, unsigned long *pid);
void farmem_space_put(struct farmem_space *space);
bool farmem_space_belongs(struct farmem_attachment *att, struct farmem_space *space);
bool farmem_space_within(struct farmem_space *space, struct mem_cgroup *memcg);
void farmem_spaces_refresh(struct farmem_attachment *att);
void farmem_spaces_destroy(struct farmem_attachment *att);

/* The body gets a reference, which it must put if it leaves the loop early. */
#define farmem_for_each_space(space, att, pid)                            \
	for (pid = 0; (space = farmem_space_get_next(att, &pid)) != NULL; \
	     farmem_space_put(space), pid++)

#endif
