// SPDX-License-Identifier: GPL-2.0
/* A backend on a NUMA node without CPUs, such as CXL memory. */
#include <errno.h>

#include "loader/backends/kind.h"
#include "loader/base/report.h"
#include "loader/base/text.h"
#include "loader/system/nodes.h"

static int check_node(uint64_t node)
{
	char *choices __free = far_nodes();

	if (node_is_far(node))
		return 0;
	if (!choices)
		return fail(
			"this machine has no node with memory and without CPUs; bring the CXL "
			"memory online first, as with 'daxctl reconfigure-device --mode=system-ram'");
	return fail("node %llu is absent, has no memory or has CPUs; choose from: %s",
		    (unsigned long long)node, choices);
}

static int parse_node(const char *target, uint64_t *node)
{
	if (!parse_number(target, node))
		return fail_usage("bad node '%s'; write node:N, with its number", target);
	return 0;
}

static int node_check(const char *target, const struct args *args __unused)
{
	uint64_t node;

	return parse_node(target, &node);
}

static int node_create(const char *target, const struct args *args __unused,
		       struct farmem_backend_add *add)
{
	struct farmem_node_config config;
	uint64_t node;
	int err;

	if (parse_node(target, &node) || check_node(node))
		return -1;
	if (add->size_bytes > node_memory(node))
		return fail("node %s holds only %s; give a smaller --size", target,
			    size_text(node_memory(node)));

	add->size_bytes = add->size_bytes ?: node_memory(node);
	config.node = node;
	err = backend_submit(add, FARMEM_STORE_NODE, &config, sizeof(config));
	if (err == -EBUSY)
		return fail("node %s is a backend already; see 'farmemctl backend list'", target);
	if (!err && nodes_check_unmanaged())
		note("%s", failure());
	return err ? -1 : 0;
}

static void node_describe(const struct farmem_backend_info *info, json_t *object)
{
	set_number(object, "shadow_bytes", info->shadow_bytes);
}

const struct backend_kind node_backend = {
	.name = "node",
	.syntax = "node:N",
	.options = OPTION(SIZE),
	.check = node_check,
	.create = node_create,
	.describe = node_describe,
};
