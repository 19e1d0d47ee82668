// SPDX-License-Identifier: GPL-2.0
/* How a recording begins, is read, and ends. */
#include <linux/vmalloc.h>

#include "control/life.h"
#include "extent/recording.h"

/* Guards changes to the list. */
static DEFINE_MUTEX(recordings_lock);

/* The caller keeps the result alive by being in a call on @owner, whose release alone ends it. */
static struct farmem_recording *find_recording(const void *owner)
{
	struct farmem_recording *recording;

	guard(rcu)();
	list_for_each_entry_rcu(recording, &farmem_recordings, node)
		if (recording->owner == owner)
			return recording;
	return NULL;
}

static struct farmem_recording *create_recording(const void *owner, struct mem_cgroup *memcg)
{
	struct farmem_recording *recording __free(kfree) = kzalloc(sizeof(*recording), GFP_KERNEL);
	void *buffer = recording ? vmalloc(FARMEM_RECORDING_BYTES) : NULL;

	if (!buffer)
		return NULL;
	WARN_ON_ONCE(kfifo_init(&recording->events, buffer, FARMEM_RECORDING_BYTES));
	mutex_init(&recording->reading);
	spin_lock_init(&recording->lock);
	farmem_memcg_hold(memcg);
	recording->memcg = memcg;
	recording->owner = owner;
	recording->began_ns = ktime_get_ns();
	return no_free_ptr(recording);
}

/* So that the trace begins with all the pages that there are. */
static void scan_concerned(const struct farmem_recording *recording)
{
	struct farmem_attachment *att;

	for (unsigned long id = 0; (att = farmem_attachment_get_next(&id)); id++) {
		if (farmem_recording_concerns(recording, att))
			farmem_scanner_hurry(att);
		farmem_attachment_put(att);
	}
}

int farmem_recording_begin(const void *owner, const struct farmem_recording_begin *request)
{
	struct mem_cgroup *memcg __free(mem_cgroup_put) = farmem_memcg_from_fd(request->cgroup_fd);
	struct farmem_recording *recording;

	if (IS_ERR(memcg))
		return PTR_ERR(memcg);
	if (request->flags)
		return -EINVAL;
	guard(mutex)(&recordings_lock);
	if (find_recording(owner))
		return -EBUSY;
	if (list_count_nodes(&farmem_recordings) == FARMEM_MAX_RECORDINGS)
		return -ENOSPC;
	recording = create_recording(owner, memcg);
	if (!recording)
		return -ENOMEM;
	list_add_rcu(&recording->node, &farmem_recordings);
	scan_concerned(recording);
	return 0;
}

static u32 flags_of(struct mem_cgroup *memcg)
{
	guard(rcu)();
	if (farmem_memcg_is_gone(memcg))
		return FARMEM_RECORDING_GONE;
	if (farmem_attachment_nearest(memcg))
		return FARMEM_RECORDING_ATTACHED;
	return farmem_scanned_by(memcg) ? 0 : FARMEM_RECORDING_UNSEEN;
}

int farmem_recording_read(const void *owner, struct farmem_recording_read *request)
{
	struct farmem_recording *recording = find_recording(owner);
	unsigned int size;

	if (!recording)
		return -ENOENT;
	guard(mutex)(&recording->reading);
	request->flags = flags_of(recording->memcg);
	scoped_guard(spinlock, &recording->lock) {
		size = kfifo_len(&recording->events);
		request->dropped_faults = recording->dropped_faults;
		request->dropped_others = recording->dropped_others;
		request->cpu_ns = recording->queueing_ns + atomic64_read(&recording->scan_ns);
	}
	return kfifo_to_user(&recording->events, u64_to_user_ptr(request->buffer), size,
			     &request->size);
}

void farmem_recording_end(const void *owner)
{
	struct farmem_recording *recording = find_recording(owner);

	if (!recording)
		return;
	scoped_guard(mutex, &recordings_lock)
		list_del_rcu(&recording->node);
	synchronize_rcu_expedited();
	mem_cgroup_put(recording->memcg);
	vfree(recording->events.kfifo.data);
	kfree(recording);
}
