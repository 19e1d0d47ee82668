// SPDX-License-Identifier: GPL-2.0
/*
 * KVM learns only the guest's physical address of a fault. The virtual one is
 * worked out from the instruction, and believed only if the guest's own page
 * tables lead from it to the page. Nothing that the guest wrote is trusted.
 */
#include "mm/guest.h"
#include "mm/symbols.h"

#if IS_ENABLED(CONFIG_KVM)
#include <linux/module.h>

#include "mm/compat/kvm.h"

#define FRAME_MASK GENMASK_ULL(51, PAGE_SHIFT)
#define TABLE_BITS 9
#define WIDEST_ACCESS 64

struct vcpu_state {
	u64 root;
	u64 ip;
	const unsigned long *registers; /* by their numbers in instructions; RSP may be stale */
};

/*
 * KVM is a module that may come and go, and that farmem must neither need nor hold. These are set
 * and cleared under the lock, and called under RCU.
 */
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
static bool read_vcpu(struct kvm_vcpu *vcpu, struct vcpu_state *state)
{
	typeof(linear_rip) rip = READ_ONCE(linear_rip);

	if (!rip)
		return false;
	state->root = farmem_guest_walk(vcpu)->get_guest_pgd(vcpu) & FRAME_MASK;
	state->ip = rip(vcpu);
	state->registers = vcpu->arch.regs;
	return true;
}

/* 0 if the guest has no memory there. */
static unsigned long host_address(struct kvm_vcpu *vcpu, u64 physical)
{
	struct kvm_memory_slot *slot;

	guard(srcu)(&vcpu->kvm->srcu);
	slot = __gfn_to_memslot(kvm_memslots(vcpu->kvm), gpa_to_gfn(physical));
	if (!slot || (slot->flags & KVM_MEMSLOT_INVALID))
		return 0;
	return __gfn_to_hva_memslot(slot, gpa_to_gfn(physical)) + offset_in_page(physical);
}

/* Fails rather than wait for a page that is far itself. */
static bool read_host(void *to, unsigned long address, size_t size)
{
	return address && !copy_from_user_nofault(to, (const void __user *)address, size);
}

unsigned long farmem_guest_to_host(struct kvm_vcpu *vcpu, u64 root, u64 address)
{
	/* 4 or 5 in 64-bit mode. */
	unsigned int levels = farmem_guest_walk(vcpu)->cpu_role.base.level;
	unsigned int shift = PAGE_SHIFT + levels * TABLE_BITS;
	u64 entry = root;

	if (levels < 4 || sign_extend64(address, shift - 1) != address)
		return 0;
	do {
		u64 index = (address >> (shift -= TABLE_BITS)) % BIT(TABLE_BITS);
		u64 place = (entry & FRAME_MASK) + index * sizeof(entry);

		if (!read_host(&entry, host_address(vcpu, place), sizeof(entry)) ||
		    !(entry & _PAGE_PRESENT))
			return 0;
	} while (shift > PAGE_SHIFT && !(entry & _PAGE_PSE));
	return host_address(vcpu,
			    (entry & FRAME_MASK & -BIT_ULL(shift)) + address % BIT_ULL(shift));
}

static bool decode(struct insn *insn, u8 *bytes, struct kvm_vcpu *vcpu,
		   const struct vcpu_state *state)
{
	size_t size = min(MAX_INSN_SIZE, PAGE_SIZE - offset_in_page(state->ip));

	if (!read_host(bytes, farmem_guest_to_host(vcpu, state->root, state->ip), size))
		return false;
	if (size < MAX_INSN_SIZE &&
	    read_host(bytes + size, farmem_guest_to_host(vcpu, state->root, state->ip + size),
		      MAX_INSN_SIZE - size))
		size = MAX_INSN_SIZE;
	return !kcall(insn_decode)(insn, bytes, size, INSN_MODE_64);
}

/* The bits that extend register numbers, where a REX prefix has them. VEX inverts them. */
static u8 extensions(const struct insn *insn)
{
	if (insn->vex_prefix.nbytes > 2)
		return (u8)~insn->vex_prefix.bytes[1] >> 5;
	return insn->rex_prefix.bytes[0];
}

/* The address that the instruction names, less any segment's base; 0 if it names none. */
static u64 operand(const struct insn *insn, const struct vcpu_state *state)
{
	u8 modrm = insn->modrm.bytes[0], sib = insn->sib.bytes[0], rex = extensions(insn);
	unsigned int base = insn->sib.nbytes ? X86_SIB_BASE(sib) : X86_MODRM_RM(modrm);
	unsigned int index = X86_SIB_INDEX(sib) + (X86_REX_X(rex) ? 8 : 0);
	u64 address = insn->displacement.value;

	if (!insn->modrm.nbytes || X86_MODRM_MOD(modrm) == 3)
		return 0;
	if (insn->sib.nbytes && index != VCPU_REGS_RSP)
		address += state->registers[index] << X86_SIB_SCALE(sib);
	if (X86_MODRM_MOD(modrm) || base != VCPU_REGS_RBP)
		return address + state->registers[base + (X86_REX_B(rex) ? 8 : 0)];
	return insn->sib.nbytes ? address : address + state->ip + insn->length;
}

/* The operand, the strings, the stack, or the code. An access may begin on the page before. */
static u64 find_address(struct kvm_vcpu *vcpu, const struct vcpu_state *state, unsigned long page)
{
	u8 bytes[MAX_INSN_SIZE];
	struct insn insn;
	u64 guesses[] = { decode(&insn, bytes, vcpu, state) ? operand(&insn, state) : 0,
			  state->registers[VCPU_REGS_RDI], state->registers[VCPU_REGS_RSI],
			  state->registers[VCPU_REGS_RSP] - sizeof(u64), state->ip };

	for (int i = 0; i < ARRAY_SIZE(guesses); i++) {
		u64 next = (guesses[i] + WIDEST_ACCESS - 1) & PAGE_MASK;

		if ((farmem_guest_to_host(vcpu, state->root, guesses[i]) & PAGE_MASK) == page)
			return guesses[i];
		if (next > guesses[i] && farmem_guest_to_host(vcpu, state->root, next) == page)
			return next;
	}
	return 0;
}

/* KVM first asks for a guest's page without waiting, and asks so for nothing else. */
bool farmem_guest_describe(const struct vm_fault *vmf, struct farmem_guest_access *access)
{
	struct kvm_vcpu *vcpu = vmf->flags & FAULT_FLAG_RETRY_NOWAIT ? farmem_vcpu() : NULL;
	struct vcpu_state state;

	if (likely(!vcpu) || !read_vcpu(vcpu, &state))
		return false;
	*access = (struct farmem_guest_access){ state.root, state.ip,
						find_address(vcpu, &state, vmf->address) };
	return true;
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

bool farmem_guest_describe(const struct vm_fault *vmf, struct farmem_guest_access *access)
{
	return false;
}

unsigned long farmem_guest_to_host(struct kvm_vcpu *vcpu, u64 root, u64 address)
{
	return 0;
}
#endif
