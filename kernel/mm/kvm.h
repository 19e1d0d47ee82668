/* SPDX-License-Identifier: GPL-2.0 */
/* What KVM knows of the vCPU that this thread runs. All of these run under RCU. */
#ifndef FARMEM_MM_KVM_H
#define FARMEM_MM_KVM_H

#include "mm/guest.h"

struct farmem_vcpu_state {
	u64 root;
	u64 ip;
	const unsigned long *registers; /* by their numbers in instructions; RSP may be stale */
};

bool farmem_vcpu_read(struct kvm_vcpu *vcpu, struct farmem_vcpu_state *state);
unsigned int farmem_vcpu_levels(struct kvm_vcpu *vcpu);
unsigned long farmem_vcpu_host_address(struct kvm_vcpu *vcpu, u64 physical);

#endif
