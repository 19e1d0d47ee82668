/* SPDX-License-Identifier: GPL-2.0 */
/* Seeing a fault as the KVM guest that caused it does. Under RCU, in the vCPU's thread. */
#ifndef FARMEM_GUEST_H
#define FARMEM_GUEST_H

#include "hooks/kvm.h"

struct farmem_fault;
struct vm_fault;

void farmem_guest_describe(struct farmem_fault *fault, const struct vm_fault *vmf);
unsigned long farmem_guest_walk(struct kvm_vcpu *vcpu, u64 root, u64 address);

#endif
