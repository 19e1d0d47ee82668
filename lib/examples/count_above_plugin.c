// SPDX-License-Identifier: MIT
/* A plug-in that counts the numbers above a threshold. Its state is that, and then the count. */
#include <libfarmem/plugin.h>

static int count_above(const struct farmem_call *call)
{
	const long *numbers = call->elements;
	long *state = call->state;

	if (call->element_size != sizeof(*numbers) || call->state_size != 2 * sizeof(*state))
		return -1;
	for (size_t i = 0; i < call->count; i++)
		state[1] += numbers[i] > state[0];
	return 0;
}

const struct farmem_plugin farmem_plugin = {
	.size = sizeof(farmem_plugin),
	.name = "count_above",
	.run = count_above,
};
