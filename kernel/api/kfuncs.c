// SPDX-License-Identifier: GPL-2.0
/*
 * What a policy can call; bpf/farmem_abi.h describes each. The verifier vouches
 * for the pointers, which can only be a hook's own arguments. All else is
 * checked here.
 */
#include <linux/bpf.h>
#include <linux/btf.h>
#include <linux/btf_ids.h>

#include "api/api.h"
#include "control/orders.h"
#include "extent/lookup.h"
#include "extent/walk.h"
#include "mm/compat/kfuncs.h"
#include "mm/guest.h"
#include "policy/policy.h"
#include "scan/scanner.h"

#define walk_of(extent) container_of(extent, struct farmem_walk, extent)
#define policy_of(group) container_of(group, struct farmem_policy, group)
#define tracker_of(service) container_of(service, struct farmem_tracker, service)
#define if_it_fits(object, size) ((size) <= sizeof(object) ? (void *)&(object) : NULL)

static s32 drop_request(struct farmem_group *group, s32 err)
{
	return farmem_order_drop(policy_of(group)->att, err);
}

/* Queues the next chunk's worth of a guest's pages, and moves @guest past them. */
static s32 prefetch_in_guest(struct farmem_attachment *att, struct kvm_vcpu *vcpu, u64 root,
			     struct farmem_range *guest)
{
	u64 addresses[FARMEM_FETCH_PAGES];
	unsigned int nr = 0;

	for (; guest->pages && nr < FARMEM_FETCH_PAGES; guest->pages--) {
		addresses[nr] = farmem_guest_to_host(vcpu, root, guest->address);
		nr += !!addresses[nr];
		guest->address += (long)guest->stride * PAGE_SIZE;
	}
	return farmem_prefetch_list(att, guest->space, task_pid_nr(current), addresses, nr);
}

__bpf_kfunc_start_defs();

__bpf_kfunc const u64 *farmem_extent_bitmaps(struct farmem_extent *extent,
					     const u32 rdonly_buf_size)
{
	return if_it_fits(walk_of(extent)->bitmaps, rdonly_buf_size);
}

__bpf_kfunc const u32 *farmem_extent_histories(struct farmem_extent *extent,
					       const u32 rdonly_buf_size)
{
	return if_it_fits(walk_of(extent)->view.pages->history, rdonly_buf_size);
}

__bpf_kfunc u32 *farmem_extent_states(struct farmem_extent *extent, const u32 rdwr_buf_size)
{
	return if_it_fits(walk_of(extent)->view.pages->state, rdwr_buf_size);
}

__bpf_kfunc const u16 *farmem_extent_marks(struct farmem_extent *extent, const u32 rdonly_buf_size)
{
	struct farmem_walk *walk = walk_of(extent);

	if (!walk->buffers ||
	    !farmem_hints_read(walk->space->mm, extent->address, walk->buffers->hints))
		return NULL;
	return if_it_fits(walk->buffers->hints, rdonly_buf_size);
}

__bpf_kfunc u64 *farmem_extent_victims(struct farmem_extent *extent, const u32 rdwr_buf_size)
{
	return if_it_fits(walk_of(extent)->victims, rdwr_buf_size);
}

__bpf_kfunc u64 *farmem_extent_promotions(struct farmem_extent *extent, const u32 rdwr_buf_size)
{
	return if_it_fits(walk_of(extent)->promotions, rdwr_buf_size);
}

__bpf_kfunc const u64 *farmem_arrival_contents(struct farmem_arrival *arrival,
					       const u32 rdonly_buf_size)
{
	struct page *page = container_of(arrival, struct farmem_arrived_page, arrival)->page;

	return rdonly_buf_size <= PAGE_SIZE ? page_address(page) : NULL;
}

__bpf_kfunc s32 farmem_page_read(struct farmem_group *group, u32 pid, u64 address, void *info,
				 u32 info__sz)
{
	struct farmem_policy *policy = policy_of(group);
	struct farmem_page_info whole;
	s32 err;

	if (info__sz > sizeof(whole))
		return -EINVAL;
	err = farmem_lookup_page(policy->att, pid, address,
				 policy->ops->control ? 0 : policy->generation, &whole);
	if (!err)
		memcpy(info, &whole, info__sz);
	return err;
}

__bpf_kfunc s32 farmem_mapping_read(struct farmem_group *group, u32 pid, u64 address, void *info,
				    u32 info__sz)
{
	struct farmem_mapping_info whole;
	s32 err;

	if (info__sz > sizeof(whole))
		return -EINVAL;
	err = farmem_lookup_mapping(policy_of(group)->att, pid, address, &whole);
	if (!err)
		memcpy(info, &whole, info__sz);
	return err;
}

__bpf_kfunc s32 farmem_prefetch(struct farmem_group *group, u32 pid, u64 address, u32 pages,
				s32 stride)
{
	struct farmem_request prefetch = { .range = { NULL, address, pages, stride } };

	return farmem_order_range(policy_of(group)->att, pid, &prefetch, false);
}

__bpf_kfunc s32 farmem_prefetch_pages(struct farmem_group *group, u32 pid, const u64 *addresses,
				      u32 addresses__sz)
{
	return farmem_order_list(policy_of(group)->att, pid, addresses, addresses__sz);
}

__bpf_kfunc u64 farmem_guest_translate(struct farmem_group *group, u64 root, u64 address)
{
	struct kvm_vcpu *vcpu = farmem_vcpu();

	return vcpu ? farmem_guest_to_host(vcpu, root, address) : 0;
}

__bpf_kfunc s32 farmem_guest_prefetch(struct farmem_group *group, u64 root, u64 address, u32 pages,
				      s32 stride)
{
	struct farmem_range guest = { .address = address & PAGE_MASK,
				      .pages = pages,
				      .stride = stride };
	struct farmem_attachment *att = policy_of(group)->att;
	struct kvm_vcpu *vcpu = farmem_vcpu();
	s32 err = 0;

	if (!pages || pages > FARMEM_MAX_GUEST_PREFETCH_PAGES || !stride)
		return drop_request(group, -EINVAL);
	guest.space = vcpu ? farmem_space_get(att, task_tgid_nr(current)) : NULL;
	if (!guest.space)
		return drop_request(group, -ESRCH);
	while (guest.pages && !err)
		err = prefetch_in_guest(att, vcpu, root, &guest);
	farmem_space_put(guest.space);
	if (err)
		farmem_count(att, prefetch_dropped, 1);
	return err;
}

__bpf_kfunc s32 farmem_evict(struct farmem_group *group, u32 pid, u64 address, u64 pages)
{
	struct farmem_request evict = { .range = { NULL, address, pages, 1 }, .evict = true };

	return farmem_order_range(policy_of(group)->att, pid, &evict, false);
}

__bpf_kfunc s32 farmem_set_scan_interval(struct farmem_group *group, u32 ms)
{
	struct farmem_policy *policy = policy_of(group);

	if (!farmem_is_scan_interval(ms))
		return drop_request(group, -EINVAL);
	if (READ_ONCE(policy->scan_interval_ms) != ms) {
		WRITE_ONCE(policy->scan_interval_ms, ms);
		farmem_scanner_reschedule(policy->att);
	}
	return 0;
}

/*
 * The watch applies the budget. Only the first budget wakes it at once, since hooks could otherwise
 * keep it running all the time.
 */
__bpf_kfunc void farmem_set_budget(struct farmem_group *group, u64 pages)
{
	struct farmem_policy *policy = policy_of(group);
	unsigned long budget = min_t(u64, pages, FARMEM_NO_BUDGET);

	if (xchg(&policy->budget, budget) != budget &&
	    READ_ONCE(policy->att->policy_budget) == FARMEM_NO_BUDGET && !policy->ops->control)
		farmem_attachment_watch_now(policy->att);
}

__bpf_kfunc s32 farmem_service_read(struct farmem_service *service, u32 kind, void *memory,
				    u32 memory__sz)
{
	struct farmem_memory whole;

	if (kind >= FARMEM_NR_KINDS || memory__sz > sizeof(whole))
		return -EINVAL;
	farmem_tracker_read(tracker_of(service), kind, &whole);
	memcpy(memory, &whole, memory__sz);
	return 0;
}

__bpf_kfunc u64 *farmem_service_state(struct farmem_service *service, const u32 rdwr_buf_size)
{
	return rdwr_buf_size <= FARMEM_SERVICE_STATE_BYTES ? tracker_of(service)->state : NULL;
}

__bpf_kfunc s32 farmem_service_set_budget(struct farmem_service *service, u32 kind, u64 pages)
{
	if (kind >= FARMEM_NR_KINDS)
		return -EINVAL;
	farmem_tracker_set_budget(tracker_of(service), kind, min_t(u64, pages, FARMEM_NO_BUDGET));
	return 0;
}

__bpf_kfunc void farmem_fail(struct farmem_group *group, const char *reason, u32 reason__sz)
{
	farmem_policy_fail(policy_of(group), reason, reason__sz);
}

__bpf_kfunc_end_defs();

BTF_KFUNCS_START(kfunc_ids)
BTF_ID_FLAGS(func, farmem_extent_bitmaps, FARMEM_KF_TRUSTED | KF_RET_NULL)
BTF_ID_FLAGS(func, farmem_extent_histories, FARMEM_KF_TRUSTED | KF_RET_NULL)
BTF_ID_FLAGS(func, farmem_extent_states, FARMEM_KF_TRUSTED | KF_RET_NULL)
BTF_ID_FLAGS(func, farmem_extent_marks, FARMEM_KF_TRUSTED | KF_RET_NULL)
BTF_ID_FLAGS(func, farmem_extent_victims, FARMEM_KF_TRUSTED | KF_RET_NULL)
BTF_ID_FLAGS(func, farmem_extent_promotions, FARMEM_KF_TRUSTED | KF_RET_NULL)
BTF_ID_FLAGS(func, farmem_arrival_contents, FARMEM_KF_TRUSTED | KF_RET_NULL)
BTF_ID_FLAGS(func, farmem_page_read, FARMEM_KF_TRUSTED)
BTF_ID_FLAGS(func, farmem_mapping_read, FARMEM_KF_TRUSTED)
BTF_ID_FLAGS(func, farmem_prefetch, FARMEM_KF_TRUSTED)
BTF_ID_FLAGS(func, farmem_prefetch_pages, FARMEM_KF_TRUSTED)
BTF_ID_FLAGS(func, farmem_guest_translate, FARMEM_KF_TRUSTED)
BTF_ID_FLAGS(func, farmem_guest_prefetch, FARMEM_KF_TRUSTED)
BTF_ID_FLAGS(func, farmem_evict, FARMEM_KF_TRUSTED)
BTF_ID_FLAGS(func, farmem_set_scan_interval, FARMEM_KF_TRUSTED)
BTF_ID_FLAGS(func, farmem_set_budget, FARMEM_KF_TRUSTED)
BTF_ID_FLAGS(func, farmem_service_read, FARMEM_KF_TRUSTED)
BTF_ID_FLAGS(func, farmem_service_state, FARMEM_KF_TRUSTED | KF_RET_NULL)
BTF_ID_FLAGS(func, farmem_service_set_budget, FARMEM_KF_TRUSTED)
BTF_ID_FLAGS(func, farmem_fail, FARMEM_KF_TRUSTED)
BTF_KFUNCS_END(kfunc_ids)

static const struct btf_kfunc_id_set kfuncs = { .owner = THIS_MODULE, .set = &kfunc_ids };

int farmem_kfuncs_register(void)
{
	return register_btf_kfunc_id_set(BPF_PROG_TYPE_STRUCT_OPS, &kfuncs);
}
