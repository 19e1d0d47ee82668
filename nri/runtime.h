/* SPDX-License-Identifier: GPL-2.0 */
/* The connection to the container runtime: registering, and carrying requests and replies. */
#ifndef FARMEM_NRI_RUNTIME_H
#define FARMEM_NRI_RUNTIME_H

#include "nri/frames.h"
#include "nri/requests.h"

struct runtime {
	int fd; /* or -1 */
	struct frame_parser parser;
	struct conversation conversation;
	uint64_t connected_ms;
	uint64_t quiet_ms; /* when the socket was last seen to hold nothing */
};

int runtime_connect(struct runtime *runtime, const char *path);
void runtime_close(struct runtime *runtime);

/*
 * Answers the requests that have come, without waiting for more. After a failure the connection
 * must be closed, which the runtime takes as leave to go on without us.
 */
int runtime_serve(struct runtime *runtime);

#endif
