// SPDX-License-Identifier: MIT
/* A computation that takes as long as a test likes: it reads the FIFO that its state names. */
#include <fcntl.h>
#include <libfarmem/plugin.h>
#include <string.h>
#include <unistd.h>

static int stall(const struct farmem_call *call)
{
	int fd = memchr(call->state, 0, call->state_size) ? open(call->state, O_RDONLY) : -1;
	char byte;

	if (fd < 0)
		return -1;
	while (read(fd, &byte, 1) > 0)
		;
	return close(fd);
}

const struct farmem_plugin farmem_plugin = {
	.size = sizeof(farmem_plugin),
	.name = "stall",
	.run = stall,
};
