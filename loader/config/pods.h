/* SPDX-License-Identifier: GPL-2.0 */
/* The [pods CLASS] sections, which say what farmem-nri does with Kubernetes' pods. */
#ifndef FARMEMCTL_PODS_H
#define FARMEMCTL_PODS_H

#include <jansson.h>

#include "loader/cli/cli.h"

bool section_is_pods(const json_t *section);

/* Lowers the case of a section's @name, and fails unless it is a QoS class or "default". */
int pods_check_class(char *name);

/* As the spell() of a key in config.c. */
char *pods_spell_offload(char *text, const struct args *args);
char *pods_spell_names(char *text, const struct args *args);
char *pods_spell_pressure(char *text, const struct args *args);
char *pods_spell_size(char *text, const struct args *args);
char *pods_spell_local(char *text, const struct args *args);

/* A new section: @rules, with the keys of @section in place of its own. Either may be NULL. */
json_t *pods_override(const json_t *rules, const json_t *section);

/* All that holds for a class, or for its @section: that, and the rest from [pods default]. */
json_t *pods_rules(const json_t *config, const json_t *section);

/* Fails unless @name is that of an installed policy. It is never taken for a path. */
int pods_check_policy(const char *name);

#endif
