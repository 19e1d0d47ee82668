// SPDX-License-Identifier: GPL-2.0
#include "backends/backend.h"
#include "core/attachment.h"
#include "hooks/swap.h"
#include "pressure/survey.h"

/* There is one at most, as each would clear the accessed bits that the other looks for. */
static struct farmem_attachment __rcu *observer;
static struct farmem_survey survey;
static DEFINE_MUTEX(survey_lock);

struct farmem_attachment *farmem_observer(void)
{
	return rcu_dereference(observer);
}

struct farmem_attachment *farmem_observer_get(void)
{
	guard(rcu)();
	return farmem_attachment_tryget(farmem_observer());
}

bool farmem_survey_covers(struct mem_cgroup *memcg)
{
	struct farmem_attachment *att;

	guard(rcu)();
	att = farmem_observer();
	return att && (farmem_memcg_within(memcg, att->memcg) ||
		       farmem_attachment_nearest(att->memcg) == farmem_attachment_nearest(memcg));
}

/* The root cannot be attached, so its own processes and pages are nobody's. */
struct farmem_attachment *farmem_scanned_by(struct mem_cgroup *memcg)
{
	struct farmem_attachment *att = farmem_attachment_nearest(memcg);

	if (att || !memcg || !parent_mem_cgroup(memcg))
		return att;
	att = farmem_observer();
	return att && farmem_memcg_within(memcg, att->memcg) ? att : NULL;
}

static int get_store(const char *name)
{
	static const struct farmem_zram_config usual;

	survey.backend = *name ? farmem_backend_attach(name) : NULL;
	if (*name && !survey.backend)
		return -ENODEV;
	survey.store = survey.backend ?
			       survey.backend->store :
			       farmem_zram_ops.create("(survey)", 1, &usual, sizeof(usual));
	return PTR_ERR_OR_ZERO(survey.store);
}

static void put_store(void)
{
	if (survey.backend)
		farmem_backend_detach(survey.backend);
	else
		survey.store->ops->destroy(survey.store);
}

static int begin(struct mem_cgroup *memcg, const void *owner, const char *backend)
{
	struct farmem_attachment *att;
	int err;

	guard(mutex)(&survey_lock);
	if (survey.owner)
		return -EBUSY;
	err = get_store(backend);
	if (err)
		return err;
	att = farmem_attachment_create(memcg);
	if (!att) {
		put_store();
		return -ENOMEM;
	}
	survey.owner = owner;
	att->survey = &survey;
	rcu_assign_pointer(observer, att);
	farmem_attachment_start(att);
	return 0;
}

int farmem_survey_begin(const void *owner, const struct farmem_survey_request *request)
{
	struct mem_cgroup *memcg = farmem_memcg_get(request->cgroup_fd);
	int err;

	if (IS_ERR(memcg))
		return PTR_ERR(memcg);
	err = request->flags ? -EINVAL : begin(memcg, owner, request->backend);
	css_put(&memcg->css);
	return err;
}

void farmem_survey_end(const void *owner)
{
	struct farmem_attachment *att;
	struct farmem_space *space;
	unsigned long pid;

	/* Only its owner ends a survey, so nobody else waits for the lock. */
	if (READ_ONCE(survey.owner) != owner)
		return;
	guard(mutex)(&survey_lock);
	att = rcu_replace_pointer(observer, NULL, lockdep_is_held(&survey_lock));
	farmem_attachment_stop(att);
	farmem_for_each_space(space, att, pid)
		farmem_evenness_join_all(space);
	farmem_attachment_destroy(att);
	put_store();
	WRITE_ONCE(survey.owner, NULL);
}
