// SPDX-License-Identifier: MIT
/* A plug-in that writes: it adds its state to each number, and gives up if that is 0. */
#include <libfarmem/plugin.h>
#include <stdint.h>

static int add(const struct farmem_call *call)
{
	const uint64_t *amount = call->state;
	uint64_t *numbers = call->elements;

	if (call->element_size != sizeof(*numbers) || call->state_size != sizeof(*amount) ||
	    !*amount)
		return -1;
	for (size_t i = 0; i < call->count; i++)
		numbers[i] += *amount;
	return 0;
}

const struct farmem_plugin farmem_plugin = {
	.size = sizeof(farmem_plugin),
	.name = "add",
	.flags = FARMEM_PLUGIN_WRITES,
	.run = add,
};
