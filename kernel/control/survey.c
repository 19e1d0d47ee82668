// SPDX-License-Identifier: GPL-2.0
/*
 * A survey tracks every service in a cgroup, and moves nothing. Attachments track their own
 * services meanwhile, and the observer scans the rest.
 */
#include "backends/backend.h"
#include "control/life.h"
#include "tier/place.h"

/* Only one survey runs at a time, since two would clear each other's accessed bits. */
static struct farmem_survey survey;
static const void *survey_owner;
static DEFINE_MUTEX(survey_lock);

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

int farmem_survey_begin(const void *owner, const struct farmem_survey_request *request)
{
	struct mem_cgroup *memcg __free(mem_cgroup_put) = farmem_memcg_from_fd(request->cgroup_fd);
	struct farmem_attachment *att;
	int err;

	if (IS_ERR(memcg))
		return PTR_ERR(memcg);
	if (request->flags)
		return -EINVAL;
	guard(mutex)(&survey_lock);
	if (survey_owner)
		return -EBUSY;
	err = get_store(request->backend);
	if (err)
		return err;
	att = farmem_attachment_create(memcg);
	if (!att) {
		put_store();
		return -ENOMEM;
	}
	survey_owner = owner;
	att->survey = &survey;
	rcu_assign_pointer(farmem_observer, att);
	farmem_attachment_start(att);
	return 0;
}

void farmem_survey_end(const void *owner)
{
	struct farmem_attachment *att;
	struct farmem_space *space;
	unsigned long pid;

	/* Only the file that began a survey ends it, so other files need not wait for the lock. */
	if (READ_ONCE(survey_owner) != owner)
		return;
	guard(mutex)(&survey_lock);
	att = rcu_replace_pointer(farmem_observer, NULL, lockdep_is_held(&survey_lock));
	farmem_attachment_stop(att);
	farmem_for_each_space(space, att, pid)
		farmem_utilisation_collapse_all(space);
	farmem_attachment_destroy(att);
	put_store();
	WRITE_ONCE(survey_owner, NULL);
}
