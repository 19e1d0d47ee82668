/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Which [attach] section governs a cgroup. A section's name is a unit's or a path. In a pattern,
 * * stands for any run of characters but /, and every other character for itself. Paths here are
 * without the mount point.
 */
#ifndef FARMEMCTL_RULES_H
#define FARMEMCTL_RULES_H

#include <jansson.h>
#include <stdbool.h>

/* The sections of a configuration, made ready for many questions. */
struct rules {
	json_t *config;
	struct rule *items;
	size_t nr;
};

#define __rules __attribute__((cleanup(rules_free)))

/* @config may be NULL, for none. */
struct rules rules_make(json_t *config);
void rules_free(struct rules *rules);

/*
 * The section that attaches the cgroup, or NULL. If @spec is a unit's name and not a path, only
 * the sections that name units are asked.
 */
json_t *rules_find(const struct rules *rules, const char *spec);

bool rules_is_pattern(const struct rules *rules, const json_t *section);

/* The cgroups that @section names now, whichever section governs them. NULL after a fail(). */
json_t *rules_cgroups(const struct rules *rules, const json_t *section);

/* Whether the follower has to watch for any cgroup, for this one, and for any below this one. */
bool rules_watch_any(const struct rules *rules);
bool rules_watch_for(const struct rules *rules, const char *path);
bool rules_watch_below(const struct rules *rules, const char *path);

bool pattern_matches(const char *pattern, const char *name);

/* The section that has @name itself, or another name of that unit; or NULL. */
json_t *unit_section(const json_t *config, const char *name);

#endif
