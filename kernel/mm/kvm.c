// SPDX-License-Identifier: GPL-2.0
/* KVM is a module that may come and go, and that farmem must neither need nor hold. */
#include <linux/module.h>

#include "mm/kvm.h"

#if IS_ENABLED(CONFIG_KVM)
#include <linux/kvm_host.h>

/* Set and cleared under the lock, and called under RCU. */
static typeof(&kvm_get_running_vcpu) running_vcpu;
static typeof(&kvm_get_linear_rip) linear_rip;
static DEFINE_MUTEX(binding_lock);

static void bind_kvm(void)
{
	typeof(running_vcpu) vcpu;
	typeof(linear_rip) rip;

	guard(mutex)(&binding_lock);
	vcpu = symbol_get(kvm_get_running_vcpu);
	rip = symbol_get(kvm_get_linear_rip);
	if (vcpu && rip) {
		WRITE_ONCE(linear_rip, rip);
		WRITE_ONCE(running_vcpu, vcpu);
	}
	if (vcpu)
		symbol_put(kvm_get_running_vcpu);
	if (rip)
		symbol_put(kvm_get_linear_rip);
}

static void unbind_from(struct module *module)
{
	guard(mutex)(&binding_lock);
	if (!running_vcpu || !within_module((unsigned long)running_vcpu, module))
		return;
	WRITE_ONCE(running_vcpu, NULL);
	WRITE_ONCE(linear_rip, NULL);
	synchronize_rcu();
}

static int on_module(struct notifier_block *block, unsigned long state, void *module)
{
	if (state == MODULE_STATE_LIVE)
		bind_kvm();
	else if (state == MODULE_STATE_GOING)
		unbind_from(module);
	return NOTIFY_DONE;
}

static struct notifier_block notifier = { .notifier_call = on_module };

int farmem_kvm_init(void)
{
	int err = register_module_notifier(&notifier);

	if (!err)
		bind_kvm();
	return err;
}

void farmem_kvm_exit(void)
{
	unregister_module_notifier(&notifier);
}

/* The tables of a nested or encrypted guest are not what its memory slots show. */
struct kvm_vcpu *farmem_vcpu(void)
{
	typeof(running_vcpu) get = READ_ONCE(running_vcpu);
	struct kvm_vcpu *vcpu = get && in_task() ? get() : NULL;

	if (!vcpu || vcpu->kvm->mm != current->mm || vcpu->arch.guest_state_protected ||
	    (vcpu->arch.hflags & HF_GUEST_MASK))
		return NULL;
	return vcpu;
}

/* Only inside KVM's handler of a guest's fault: on Intel this loads KVM's register cache. */
bool farmem_vcpu_read(struct kvm_vcpu *vcpu, struct farmem_vcpu_state *state)
{
	typeof(linear_rip) rip = READ_ONCE(linear_rip);

	if (!rip)
		return false;
	state->root = vcpu->arch.walk_mmu->get_guest_pgd(vcpu) & GENMASK_ULL(51, PAGE_SHIFT);
	state->ip = rip(vcpu);
	state->registers = vcpu->arch.regs;
	return true;
}

/* Of the guest's page tables: 4 or 5 in 64-bit mode. */
unsigned int farmem_vcpu_levels(struct kvm_vcpu *vcpu)
{
	return vcpu->arch.walk_mmu->cpu_role.base.level;
}

/* 0 if the guest has no memory there. */
unsigned long farmem_vcpu_host_address(struct kvm_vcpu *vcpu, u64 physical)
{
	struct kvm_memory_slot *slot;

	guard(srcu)(&vcpu->kvm->srcu);
	slot = __gfn_to_memslot(kvm_memslots(vcpu->kvm), gpa_to_gfn(physical));
	if (!slot || (slot->flags & KVM_MEMSLOT_INVALID))
		return 0;
	return __gfn_to_hva_memslot(slot, gpa_to_gfn(physical)) + offset_in_page(physical);
}
#else
int farmem_kvm_init(void)
{
	return 0;
}

void farmem_kvm_exit(void)
{
}

struct kvm_vcpu *farmem_vcpu(void)
{
	return NULL;
}

bool farmem_vcpu_read(struct kvm_vcpu *vcpu, struct farmem_vcpu_state *state)
{
	return false;
}

unsigned int farmem_vcpu_levels(struct kvm_vcpu *vcpu)
{
	return 0;
}

unsigned long farmem_vcpu_host_address(struct kvm_vcpu *vcpu, u64 physical)
{
	return 0;
}
#endif
