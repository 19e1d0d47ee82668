/* SPDX-License-Identifier: GPL-2.0 */
/* A pod's settings, from the node's rules and the pod's annotations. */
#ifndef FARMEM_NRI_ANNOTATIONS_H
#define FARMEM_NRI_ANNOTATIONS_H

#include <jansson.h>

#include "api.pb-c.h"

#define MAX_ANNOTATION_BYTES 256

/*
 * Returns a section for apply_cgroup(), or NULL if the pod is to be left alone. @class is its QoS
 * class, and @limit its memory.max. If an annotation is refused, the pod counts as having none,
 * and @problem gets the reason, for the caller to free. Otherwise that gets NULL.
 */
json_t *annotations_settle(const json_t *config, const char *class, uint64_t limit,
			   const Nri__Sandbox *sandbox, char **problem);

/* A size in @settings, of which a share is one of @limit. A share of no limit is no limit. */
uint64_t settings_size(const json_t *settings, const char *key, uint64_t limit);

#endif
