// SPDX-License-Identifier: GPL-2.0
/* Which section governs a cgroup, against the manual's words taken literally. */
#include <assert.h>
#include <string.h>

#include "loader/base/text.h"
#include "loader/base/util.h"
#include "loader/config/config.h"
#include "loader/config/rules.h"
#include "loader/system/unit.h"
#include "properties.h"

#define MAX_LEN 256

/* The first line is a cgroup's path, and each other is a section's name. */
static const char *const samples[] = {
	"/lxc/web\n/lxc/*\n/*/w*b\n/l*/*e*\n/*\n/lxc/*/*",
	"/lxc/a?[b]\\c\n/lxc/a?[b]\\*\n/lxc/a?[*\n/*/*]\\c\n/lxc/?*",
	"/m.slice/q\\x2d1\\x2dw.scope\nq\\x2d*\\x2dw.scope\n/m.slice/*\n*.scope\nq*.scope",
	"/s.slice/w@a.service\nw@.service\nw*@*.service\n/s.slice/w@*\nw@*a*.service",
	"/k.slice/k-a.slice/k-a-b.slice\nk-*.slice\n*-b.slice\nk-a.slice\n/k.slice/*/*",
	"/u.service/w1.service\nw*.service\n/u.service/w1.service\n/*/*",
	NULL,
};

bool sample_patterns(unsigned int number, struct input *input)
{
	return samples[number] && put_input(input, samples[number], strlen(samples[number]));
}

/* reached[i] says whether the pattern so far can stand for the first i characters. */
static bool spells(const char *pattern, const char *text)
{
	bool reached[MAX_LEN + 1] = { true };
	size_t len = strlen(text);

	for (; *pattern; pattern++) {
		if (*pattern == '*') {
			for (size_t i = 0; i < len; i++)
				reached[i + 1] |= reached[i] && text[i] != '/';
			continue;
		}
		for (size_t i = len; i; i--)
			reached[i] = reached[i - 1] && text[i - 1] == *pattern;
		reached[0] = false;
	}
	return reached[len];
}

/* Higher is more specific, and 0 is no match. */
static unsigned int rank(const char *name, const char *path)
{
	char *unit __free = unit_or_path(path);
	char *template __free = unit_template(unit);
	unsigned int last = 0, all = 0;

	if (!strchr(name, '*') && !strcmp(name, unit) && !strstr(name, "@."))
		return -1U;
	if (strcmp(name, template) != 0 && !spells(name, *name == '/' ? path : unit))
		return 0;
	for (; *name; name++) {
		last = *name == '/' ? 0 : last + (*name != '*');
		all += *name != '*';
	}
	return last * (MAX_LEN + 1) + all;
}

static const json_t *most_specific(const json_t *config, const char *path)
{
	const json_t *best = NULL, *section;
	unsigned int highest = 1;
	size_t i;

	json_array_foreach(config, i, section) {
		if (rank(get_text(section, "name"), path) >= highest) {
			highest = rank(get_text(section, "name"), path);
			best = section;
		}
	}
	return best;
}

static json_t *parse_names(char *names)
{
	char *text __free = format_text("%s", "");

	while (names)
		text_append(&text, "[attach \"%s\"]\n", strsep(&names, "\n"));
	return config_parse(text, "input");
}

static bool is_path(const char *path)
{
	return *path == '/' && !ends_with(path, "/") && !strstr(path, "//") &&
	       !strstr(path, "@.") && !strstr(path, "farmem") && !strstr(path, "/sys/fs");
}

bool check_patterns(const struct input *input)
{
	char *path __free = format_text("%.*s", MAX_LEN, input->bytes);
	char *names = strchr(path, '\n');
	json_auto_t *config = names && !strchr(names, '"') ? parse_names(names + 1) : NULL;
	struct rules rules __rules = rules_make(config);
	const json_t *expected, *found, *section;
	bool is_watched;
	size_t i;

	path[strcspn(path, "\n")] = '\0';
	if (!config || !is_path(path))
		return false;
	json_array_foreach(config, i, section)
		assert(pattern_matches(get_text(section, "name"), path) ==
		       spells(get_text(section, "name"), path));
	expected = most_specific(config, path);
	found = rules_find(&rules, path);
	is_watched = rules_watch_for(&rules, path);
	assert(!found || !strchr(get_text(found, "name"), '*') || is_watched);

	while (strrchr(path, '/') > path) {
		*strrchr(path, '/') = '\0';
		/* Or the follower would never come down to it. */
		assert(!is_watched || rules_watch_below(&rules, path));
		if (strchr(get_text(expected, "name"), '*') &&
		    most_specific(config, path) == expected)
			expected = NULL;
	}
	assert(found == expected);
	return found;
}
