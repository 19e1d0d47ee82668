// SPDX-License-Identifier: GPL-2.0
/*
 * KVM learns only the guest's physical address of a fault. The virtual one is
 * worked out from the instruction, and believed only if the guest's own page
 * tables lead from it to the page. Nothing that the guest wrote is trusted.
 */
#include <linux/uaccess.h>

#include "mm/kvm.h"
#include "mm/symbols.h"

#define FRAME_MASK GENMASK_ULL(51, PAGE_SHIFT)
#define TABLE_BITS 9
#define WIDEST_ACCESS 64

enum {
	RSP = 4,
	RBP,
	RSI,
	RDI
};

/* Fails rather than wait for a page that is far itself. */
static bool read_host(void *to, unsigned long address, size_t size)
{
	return address && !copy_from_user_nofault(to, (const void __user *)address, size);
}

unsigned long farmem_guest_to_host(struct kvm_vcpu *vcpu, u64 root, u64 address)
{
	unsigned int levels = farmem_vcpu_levels(vcpu), shift = PAGE_SHIFT + levels * TABLE_BITS;
	u64 entry = root;

	if (levels < 4 || sign_extend64(address, shift - 1) != address)
		return 0;
	do {
		u64 index = (address >> (shift -= TABLE_BITS)) % BIT(TABLE_BITS);
		u64 place = (entry & FRAME_MASK) + index * sizeof(entry);

		if (!read_host(&entry, farmem_vcpu_host_address(vcpu, place), sizeof(entry)) ||
		    !(entry & _PAGE_PRESENT))
			return 0;
	} while (shift > PAGE_SHIFT && !(entry & _PAGE_PSE));
	return farmem_vcpu_host_address(vcpu, (entry & FRAME_MASK & -BIT_ULL(shift)) +
						      address % BIT_ULL(shift));
}

static bool decode(struct insn *insn, u8 *bytes, struct kvm_vcpu *vcpu,
		   const struct farmem_vcpu_state *state)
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
static u64 operand(const struct insn *insn, const struct farmem_vcpu_state *state)
{
	u8 modrm = insn->modrm.bytes[0], sib = insn->sib.bytes[0], rex = extensions(insn);
	unsigned int base = insn->sib.nbytes ? X86_SIB_BASE(sib) : X86_MODRM_RM(modrm);
	unsigned int index = X86_SIB_INDEX(sib) + (X86_REX_X(rex) ? 8 : 0);
	u64 address = insn->displacement.value;

	if (!insn->modrm.nbytes || X86_MODRM_MOD(modrm) == 3)
		return 0;
	if (insn->sib.nbytes && index != RSP)
		address += state->registers[index] << X86_SIB_SCALE(sib);
	if (X86_MODRM_MOD(modrm) || base != RBP)
		return address + state->registers[base + (X86_REX_B(rex) ? 8 : 0)];
	return insn->sib.nbytes ? address : address + state->ip + insn->length;
}

/* The operand, the strings, the stack, or the code. An access may begin on the page before. */
static u64 find_address(struct kvm_vcpu *vcpu, const struct farmem_vcpu_state *state,
			unsigned long page)
{
	u8 bytes[MAX_INSN_SIZE];
	struct insn insn;
	u64 guesses[] = { decode(&insn, bytes, vcpu, state) ? operand(&insn, state) : 0,
			  state->registers[RDI], state->registers[RSI],
			  state->registers[RSP] - sizeof(u64), state->ip };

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
	struct farmem_vcpu_state state;

	if (likely(!vcpu) || !farmem_vcpu_read(vcpu, &state))
		return false;
	*access = (struct farmem_guest_access){ state.root, state.ip,
						find_address(vcpu, &state, vmf->address) };
	return true;
}
