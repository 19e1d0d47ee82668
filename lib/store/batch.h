/* SPDX-License-Identifier: MIT */
/* Turning a list of requests into a batch, and a reply into their results. */
#ifndef LIBFARMEM_BATCH_H
#define LIBFARMEM_BATCH_H

#include "store.h"

/* Takes as many off the front of @list as fit in one batch, and returns those. */
struct request *batch_cut(struct request **list);

/* Returns the batch's size. */
size_t batch_encode(const struct request *request, uint32_t sequence, unsigned char *bytes);

/* All of a reply is checked before any of it is believed. */
int batch_check(const struct request *request, const unsigned char *reply, size_t size,
		uint32_t sequence);

/* With no @results, they fail. Returns how many there were. */
size_t batch_complete(struct request *request, const unsigned char *results);

#endif
