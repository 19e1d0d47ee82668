// SPDX-License-Identifier: GPL-2.0
#include "loader/config/rules.h"

#include <fnmatch.h>
#include <string.h>

#include "loader/base/report.h"
#include "loader/base/text.h"
#include "loader/config/config.h"
#include "loader/system/cgroup.h"
#include "loader/system/tree.h"
#include "loader/system/unit.h"

enum rule_kind {
	RULE_NAME,
	RULE_TEMPLATE, /* matches as NAME@*.SUFFIX does, but systemd tells of its instances */
	RULE_PATTERN,
};

struct rule {
	json_t *section;
	enum rule_kind kind;
	char *name; /* a unit's is the one that its cgroup has; a template's has a * */
	char *glob; /* the same, for fnmatch() */
	bool is_followed;
};

struct search {
	const struct rule *rule;
	json_t *found;
};

/* Units' names are full of backslashes, and paths could hold ? and [ before there were patterns. */
static char *glob_of(const char *name, bool is_pattern)
{
	char *glob = allocated(calloc(2 * strlen(name) + 1, 1)), *out = glob;

	for (; *name; name++) {
		if (strchr(is_pattern ? "\\?[" : "\\?[*", *name))
			*out++ = '\\';
		*out++ = *name;
	}
	return glob;
}

bool pattern_matches(const char *pattern, const char *name)
{
	char *glob __free = glob_of(pattern, true);

	return !fnmatch(glob, name, FNM_PATHNAME);
}

/* Release 0.1 took a * in a path for itself, and required that cgroup to exist. */
static enum rule_kind kind_of(const char *name)
{
	const char *at = strchr(name, '@');

	if (strchr(name, '*'))
		return *name == '/' && cgroup_id_at(name) ? RULE_NAME : RULE_PATTERN;
	return *name != '/' && at && at + 1 == strrchr(name, '.') ? RULE_TEMPLATE : RULE_NAME;
}

static struct rule make_rule(json_t *section)
{
	const char *name = get_text(section, "name"), *suffix = strrchr(name, '.');
	struct rule rule = { .section = section, .kind = kind_of(name) };

	if (rule.kind == RULE_TEMPLATE)
		rule.name = format_text("%.*s*%s", (int)(suffix - name), name, suffix);
	else
		rule.name = unit_resolve(name);
	rule.glob = glob_of(rule.name, rule.kind != RULE_NAME);
	rule.is_followed = section_offloads(section) &&
			   (rule.kind == RULE_PATTERN ||
			    (*name == '/' && json_object_get(section, "offload")));
	return rule;
}

struct rules rules_make(json_t *config)
{
	struct rules rules = {
		.config = json_incref(config),
		.items = allocated(calloc(json_array_size(config) + 1, sizeof(struct rule))),
	};
	json_t *section;
	size_t i;

	json_array_foreach(config, i, section)
		if (section_is_attach(section))
			rules.items[rules.nr++] = make_rule(section);
	return rules;
}

#define for_each_rule(rule, rules)                                                              \
	for (const struct rule *(rule) = (rules)->items; (rule) < (rules)->items + (rules)->nr; \
	     (rule)++)

void rules_free(struct rules *rules)
{
	for_each_rule(rule, rules) {
		free(rule->name);
		free(rule->glob);
	}
	free(rules->items);
	json_decref(rules->config);
}

static bool is_ours(const char *name)
{
	return unit_is_ours(name) || !strncmp(name, "/" RUN_CGROUP, strlen("/" RUN_CGROUP));
}

/* @name is as unit_or_path() gives it. @path may be NULL. */
static bool matches(const struct rule *rule, const char *name, const char *path)
{
	const char *subject = *rule->name == '/' ? path : name;

	if (rule->kind == RULE_NAME)
		return !strcmp(rule->name, name);
	return subject && !fnmatch(rule->glob, subject, FNM_PATHNAME) && !is_ours(name);
}

static int count_fixed(const char *pattern)
{
	int count = 0;

	for (; *pattern; pattern++)
		count += *pattern != '*';
	return count;
}

static const char *last_part(const char *name)
{
	const char *slash = strrchr(name, '/');

	return slash ? slash + 1 : name;
}

/* Above 0 if @a is the more specific. The last part counts first, as a unit's name has no other. */
static int compare(const struct rule *a, const struct rule *b)
{
	if (a->kind == RULE_NAME || b->kind == RULE_NAME)
		return (a->kind == RULE_NAME) - (b->kind == RULE_NAME);
	return count_fixed(last_part(a->name)) - count_fixed(last_part(b->name)) ?:
		       count_fixed(a->name) - count_fixed(b->name);
}

static const struct rule *most_specific(const struct rules *rules, const char *spec)
{
	char *given __free = unit_or_path(spec);
	char *name __free = strchr(spec, '/') ? format_text("%s", given) : unit_resolve(given);
	const char *path = *name == '/' ? name : *spec == '/' ? spec : NULL;
	const struct rule *best = NULL;

	for_each_rule(rule, rules)
		if (matches(rule, name, path) && (!best || compare(rule, best) >= 0))
			best = rule;
	return best;
}

/* A pattern of slices may match one inside another, which the outer one's attachment covers. */
static bool governs_above(const struct rules *rules, const struct rule *rule, const char *spec)
{
	char *path __free = format_text("%s", spec);
	char *slash;

	if (rule->kind != RULE_PATTERN || !ends_with(rule->name, ".slice"))
		return false;
	while ((slash = strrchr(path, '/')) && slash > path) {
		*slash = '\0';
		if (most_specific(rules, path) == rule)
			return true;
	}
	return false;
}

json_t *rules_find(const struct rules *rules, const char *spec)
{
	const struct rule *rule = most_specific(rules, spec);

	if (!rule || !section_offloads(rule->section) || governs_above(rules, rule, spec))
		return NULL;
	return rule->section;
}

static bool matches_path(const struct rule *rule, const char *path)
{
	char *name __free = unit_or_path(path);

	return matches(rule, name, path);
}

/* Or a container could lead the search down slices of its own, until the path is too long. */
static bool holds_units(const char *path)
{
	char *child __free = format_text("%s/any.scope", path);
	char *name __free = unit_or_path(child);

	return *name != '/';
}

static bool may_match_below(const struct rule *rule, const char *path)
{
	char *glob __free = NULL;
	char *end;

	if (*rule->name != '/')
		return holds_units(path);
	/* Cut it to as many parts as the path has. */
	glob = format_text("%s", rule->glob);
	end = glob;
	for (const char *part = path; part && end; part = strchr(part + 1, '/'))
		end = strchr(end + 1, '/');
	if (!end)
		return false;
	*end = '\0';
	return !fnmatch(glob, path, FNM_PATHNAME);
}

bool rules_watch_any(const struct rules *rules)
{
	for_each_rule(rule, rules)
		if (rule->is_followed)
			return true;
	return false;
}

bool rules_watch_for(const struct rules *rules, const char *path)
{
	for_each_rule(rule, rules)
		if (rule->is_followed && matches_path(rule, path))
			return true;
	return false;
}

bool rules_watch_below(const struct rules *rules, const char *path)
{
	for_each_rule(rule, rules)
		if (rule->is_followed && may_match_below(rule, path))
			return true;
	return false;
}

static const struct rule *rule_of(const struct rules *rules, const json_t *section)
{
	const struct rule *rule = rules->items;

	while (rule->section != section)
		rule++;
	return rule;
}

bool rules_is_pattern(const struct rules *rules, const json_t *section)
{
	return rule_of(rules, section)->kind == RULE_PATTERN;
}

static bool collect(const char *path, void *context)
{
	const struct search *search = context;

	if (matches_path(search->rule, path))
		json_array_append_new(search->found, json_string_nocheck(path));
	return may_match_below(search->rule, path);
}

json_t *rules_cgroups(const struct rules *rules, const json_t *section)
{
	json_auto_t *found = json_array();
	struct search search = { rule_of(rules, section), found };
	const char *name = search.rule->name;

	/* A path that nothing waits for has to exist, and whoever opens it says so. */
	if (search.rule->kind == RULE_NAME && *name == '/' && !rules_watch_for(rules, name))
		return json_pack("[s]", name);
	return tree_search(collect, &search) ? NULL : json_incref(found);
}

json_t *unit_section(const json_t *config, const char *name)
{
	char *wanted __free = unit_resolve(name);
	json_t *section;
	size_t i;

	json_array_foreach(config, i, section) {
		char *real __free = unit_resolve(get_text(section, "name"));

		if (section_is_attach(section) && !strcmp(real, wanted))
			return section;
	}
	return NULL;
}
