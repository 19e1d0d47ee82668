/* SPDX-License-Identifier: GPL-2.0 */
/* Seeing memory as the KVM guest does whose vCPU the calling thread runs. */
#ifndef FARMEM_MM_GUEST_H
#define FARMEM_MM_GUEST_H

#include <linux/types.h>

struct kvm_vcpu;
struct vm_fault;

struct farmem_guest_access {
	u64 root; /* of the guest's page tables */
	u64 ip;
	u64 address; /* virtual, or 0 if it could not be worked out */
};

/**
 * farmem_kvm_init() - bind to KVM, now and whenever it is loaded
 *
 * Context: Module load.
 * Return: 0 or a negative errno.
 */
int farmem_kvm_init(void);

/**
 * farmem_kvm_exit() - undo farmem_kvm_init()
 *
 * Context: Module unload, or a failed load.
 */
void farmem_kvm_exit(void);

/**
 * farmem_vcpu() - find the vCPU that this thread runs
 *
 * Context: Under RCU.
 * Return: The vCPU. NULL if there is none, or if its guest is nested or encrypted.
 */
struct kvm_vcpu *farmem_vcpu(void);

/**
 * farmem_guest_describe() - find what a guest was doing when it caused a fault
 * @vmf: the fault
 * @access: gets the result
 *
 * Context: Under RCU, in the faulting thread.
 * Return: False if the fault is not a guest's.
 */
bool farmem_guest_describe(const struct vm_fault *vmf, struct farmem_guest_access *access);

/**
 * farmem_guest_to_host() - translate an address by a 64-bit guest's page tables
 * @vcpu: from farmem_vcpu()
 * @root: the guest's physical address of the top table
 * @address: a virtual address of the guest's
 *
 * Context: Under RCU.
 * Return: The host process's address. 0 if there is none, or if a table on the way is far.
 */
unsigned long farmem_guest_to_host(struct kvm_vcpu *vcpu, u64 root, u64 address);

#endif
