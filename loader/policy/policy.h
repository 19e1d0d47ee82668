/* SPDX-License-Identifier: GPL-2.0 */
/* A compiled policy or controller: finding its file, reading it, and getting it past the verifier. */
#ifndef FARMEMCTL_POLICY_H
#define FARMEMCTL_POLICY_H

#include <bpf/libbpf.h>

#include "kernel/uapi/farmem.h"
#include "loader/policy/params.h"

#define DEFAULT_POLICY "auto"
#define BUILTIN_POLICY "builtin"
#define DEFAULT_CONTROLLER "pressure"

struct policy {
	char name[FARMEM_NAME_LEN];
	char *path;
	const char *description;
	struct bpf_object *object; /* NULL for the built-in clock */
	struct bpf_map *ops;
	struct bpf_map *params_map; /* or NULL */
	struct params params;
	bool is_controller;
};

int policy_abi_version(void);

/* The names of the shipped policies, sorted. */
json_t *policy_names(void);
const char *policy_directory(void);

/* As opposed to the name of a shipped policy. */
bool policy_is_path(const char *spec);

/* Needs neither the module nor privilege. policy_close() is due even after a failure. */
int policy_open(const char *spec, struct policy *policy);
int controller_open(const char *spec, struct policy *controller);
void policy_close(struct policy *policy);

static inline const char *policy_role(const struct policy *policy)
{
	return policy->is_controller ? "controller" : "policy";
}

/* The program of a hook such as "evict", or NULL. Not for the built-in clock, nor once loaded. */
const struct bpf_program *policy_hook(const struct policy *policy, const char *name);

/* Fails unless @runner, such as "module", which has the ABI version @newest, can run the policy. */
int policy_check_abi(const struct policy *policy, unsigned int newest, const char *runner);

/* Verifies the policy. It does not run until it is installed. */
int policy_load(struct policy *policy, uint64_t cgroup_id);

#endif
