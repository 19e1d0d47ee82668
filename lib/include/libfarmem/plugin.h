/* SPDX-License-Identifier: MIT */
/*
 * An operation that runs at the server. It is a shared object that defines
 *
 *	const struct farmem_plugin farmem_plugin = {
 *		.size = sizeof(struct farmem_plugin), .name = "example", .run = run,
 *	};
 *
 * and lies in the directory that farmemd's --plugins names. Clients call it by
 * name, with farmem_array_call(). It needs no library.
 */
#ifndef LIBFARMEM_PLUGIN_H
#define LIBFARMEM_PLUGIN_H

#include <stddef.h>

#ifdef __cplusplus
extern "C" {
#endif

/* The client chooses all of this: check the sizes before relying on them. */
struct farmem_call {
	size_t size; /* of this structure, which may grow */
	void *elements; /* the next piece of the range, aligned to 16 bytes */
	size_t count;
	size_t element_size;
	void *state; /* from the client, through each piece, and back; aligned likewise */
	size_t state_size;
};

/* What it changes in @elements is kept. */
#define FARMEM_PLUGIN_WRITES 1U

struct farmem_plugin {
	size_t size;
	const char *name; /* at most 31 characters */
	unsigned int flags;
	/*
	 * Called for each piece, in order. Every client waits meanwhile, so it
	 * must not block. Anything but 0 ends the call with an error.
	 */
	int (*run)(const struct farmem_call *call);
};

extern const struct farmem_plugin farmem_plugin;

#ifdef __cplusplus
}
#endif

#endif
