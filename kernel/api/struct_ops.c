// SPDX-License-Identifier: GPL-2.0
/*
 * struct farmem_ops as a BPF struct_ops. A link puts a policy on a cgroup that
 * is attached already, and either may end first.
 */
#include <linux/bpf.h>
#include <linux/bpf_verifier.h>
#include <linux/btf.h>
#include <linux/ctype.h>

#include "api/api.h"
#include "mm/linux.h"
#include "policy/policy.h"
#include "scan/scanner.h"

static struct farmem_attachment *target_of(const struct farmem_ops *ops)
{
	lockdep_assert_held(&farmem_lock);
	return xa_load(&farmem_attachments, ops->cgroup_id);
}

/* Puts @ops in the place of @old, which is NULL for a new link. */
static int ops_install(const struct farmem_ops *ops, const struct farmem_ops *old)
{
	const struct farmem_ops *linked;
	struct farmem_attachment *att;
	int err;

	guard(mutex)(&farmem_lock);
	att = target_of(ops);
	if (!att)
		return -ENOENT;
	/* A link that outlived its attachment may take an empty place, but no other's. */
	linked = farmem_policy_slot(att, ops)->linked;
	if (linked && linked != old)
		return -EEXIST;
	err = farmem_policy_install(att, ops);
	if (!err)
		farmem_scanner_reschedule(att);
	return err;
}

static int ops_reg(void *kdata, struct bpf_link *link)
{
	return ops_install(kdata, NULL);
}

static int ops_update(void *kdata, void *old_kdata, struct bpf_link *link)
{
	const struct farmem_ops *ops = kdata, *old = old_kdata;

	if (ops->cgroup_id != old->cgroup_id || !ops->control != !old->control)
		return -EINVAL;
	return ops_install(ops, old);
}

static void ops_unreg(void *kdata, struct bpf_link *link)
{
	struct farmem_attachment *att;

	guard(mutex)(&farmem_lock);
	att = target_of(kdata);
	/* A link that is detached on purpose still has a reference, its detacher's. */
	if (att)
		farmem_policy_remove(farmem_policy_slot(att, kdata), kdata,
				     link && !atomic64_read(&link->refcnt));
}

/* A hook that would never be called is a mistake. */
static int ops_validate(void *kdata)
{
	const struct farmem_ops *ops = kdata;
	bool chooses = ops->fault || ops->scan || ops->promote || ops->scan_end || ops->evict ||
		       ops->lap_end || ops->budget_changed || ops->marked || ops->arrived ||
		       ops->place || ops->left;

	return (ops->control ? chooses : !!ops->missed) ? -EINVAL : 0;
}

static int copy_name(struct farmem_ops *ops, const struct farmem_ops *user)
{
	if (strscpy(ops->name, user->name) <= 0)
		return -EINVAL;
	for (const char *c = ops->name; *c; c++)
		if (!isascii(*c) || !isgraph(*c))
			return -EINVAL;
	return 1;
}

/* Returns 1 for the members that are data. */
static int ops_init_member(const struct btf_type *type, const struct btf_member *member,
			   void *kdata, const void *udata)
{
	const struct farmem_ops *user = udata;
	struct farmem_ops *ops = kdata;

	switch (__btf_member_bit_offset(type, member) / BITS_PER_BYTE) {
	case offsetof(struct farmem_ops, abi_version):
		ops->abi_version = user->abi_version;
		return user->abi_version && user->abi_version <= FARMEM_ABI_VERSION ? 1 : -EPROTO;
	case offsetof(struct farmem_ops, flags):
		ops->flags = user->flags;
		return user->flags & ~(FARMEM_EVICTS_EARLY | FARMEM_CONCURRENT) ? -EPROTO : 1;
	case offsetof(struct farmem_ops, cgroup_id):
		ops->cgroup_id = user->cgroup_id;
		return 1;
	case offsetof(struct farmem_ops, name):
		return copy_name(ops, user);
	default:
		return 0;
	}
}

/* Hooks run under RCU. */
static int ops_check_member(const struct btf_type *type, const struct btf_member *member,
			    const struct bpf_prog *prog)
{
	return prog->sleepable ? -EINVAL : 0;
}

/* Not a BTF_ID_LIST, which is not relocated when the module has distilled BTF. */
static const struct btf_type *fault_type;

/* The verifier calls this for writes only. */
static int ops_struct_access(struct bpf_verifier_log *log, const struct bpf_reg_state *reg, int off,
			     int size)
{
	if (btf_type_by_id(reg->btf, reg->btf_id) == fault_type &&
	    off >= offsetof(struct farmem_fault, state) &&
	    off + size <= offsetofend(struct farmem_fault, state))
		return 0;
	bpf_log(log, "a policy may write no field but farmem_fault.state\n");
	return -EACCES;
}

static const struct bpf_verifier_ops verifier_ops = {
	.get_func_proto = bpf_base_func_proto,
	.is_valid_access = bpf_tracing_btf_ctx_access,
	.btf_struct_access = ops_struct_access,
};

static int ops_init(struct btf *btf)
{
	s32 id = farmem_btf_find_struct(btf, "farmem_fault");

	if (id < 0)
		return id;
	fault_type = btf_type_by_id(btf, id);
	return 0;
}

/* The BPF core takes the hooks' CFI types from these, and never calls them. */
static s32 stub_init(struct farmem_group *group)
{
	return 0;
}

static void stub_event(struct farmem_group *group)
{
}

static void stub_fault(struct farmem_group *group, struct farmem_fault *fault)
{
}

static void stub_extent(struct farmem_group *group, struct farmem_extent *extent)
{
}

static void stub_budget_changed(struct farmem_group *group, u64 old_budget)
{
}

static void stub_marked(struct farmem_group *group, struct farmem_marking *marking)
{
}

static void stub_arrived(struct farmem_group *group, struct farmem_arrival *arrival)
{
}

static u32 stub_place(struct farmem_group *group, struct farmem_victim *victim)
{
	return 0;
}

static void stub_left(struct farmem_group *group, struct farmem_victim *victim)
{
}

static void stub_control(struct farmem_group *group, struct farmem_service *service)
{
}

static void stub_missed(struct farmem_group *group, struct farmem_service *service,
			struct farmem_fault *fault)
{
}

static struct farmem_ops stubs = {
	.init = stub_init,
	.exit = stub_event,
	.fault = stub_fault,
	.scan = stub_extent,
	.promote = stub_extent,
	.scan_end = stub_event,
	.evict = stub_extent,
	.lap_end = stub_event,
	.budget_changed = stub_budget_changed,
	.marked = stub_marked,
	.arrived = stub_arrived,
	.place = stub_place,
	.left = stub_left,
	.control = stub_control,
	.missed = stub_missed,
};

static struct bpf_struct_ops bpf_farmem_ops = {
	.name = "farmem_ops",
	.owner = THIS_MODULE,
	.verifier_ops = &verifier_ops,
	.cfi_stubs = &stubs,
	.init = ops_init,
	.check_member = ops_check_member,
	.init_member = ops_init_member,
	.validate = ops_validate,
	.reg = ops_reg,
	.update = ops_update,
	.unreg = ops_unreg,
};

int farmem_struct_ops_register(void)
{
	return register_bpf_struct_ops(&bpf_farmem_ops, farmem_ops);
}
