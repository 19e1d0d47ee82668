/* SPDX-License-Identifier: GPL-2.0 */
/* The page tables by which a KVM guest translates its own addresses. */
#ifndef FARMEM_MM_COMPAT_KVM_H
#define FARMEM_MM_COMPAT_KVM_H

#include <linux/kvm_host.h>

/* In 7.3, only KVM's private headers declare this. */
unsigned long kvm_get_linear_rip(struct kvm_vcpu *vcpu);

#ifdef FARMEM_HAS_KVM_GVA_WALK
#define farmem_guest_walk(vcpu) (&(vcpu)->arch.gva_walk)
#else
#define farmem_guest_walk(vcpu) ((vcpu)->arch.walk_mmu)
#endif

#endif
