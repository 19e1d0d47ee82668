// SPDX-License-Identifier: GPL-2.0
/*
 * An ordering is an object with a member for each unit; a template stands for its instances.
 * A member has "after", the units that start before it, and "slices", those that it may be in.
 * It has "early" if farmem.service waits for it, and "bare" if it has no default dependencies.
 * All files of a unit add up, even those that override one another.
 */
#include "loader/config/ordering.h"

#include <glob.h>
#include <string.h>

#include "loader/base/report.h"
#include "loader/base/text.h"
#include "loader/config/ini.h"
#include "loader/system/unit.h"

#define SLICE ".slice"

static json_t *node_of(json_t *ordering, const char *unit)
{
	char *name __free = unit_template(unit);

	if (!json_object_get(ordering, name))
		json_object_set_new_nocheck(ordering, name,
					    json_pack("{s[],s[]}", "after", "slices"));
	return json_object_get(ordering, name);
}

static void add_to(json_t *ordering, const char *unit, const char *list, const char *other)
{
	json_array_append_new(json_object_get(node_of(ordering, unit), list), json_text(other));
}

static void add_slice(json_t *ordering, const char *unit, const char *slice)
{
	add_to(ordering, unit, "slices", slice);
	add_to(ordering, unit, "after", slice);
}

static void add_word(json_t *ordering, const char *unit, const char *key, const char *word)
{
	/* A target waits for what it pulls in. */
	bool pulls = ends_with(unit, ".target") &&
		     has_word("Wants Requires BindsTo wants requires", key);

	if (pulls || !strcmp(key, "After"))
		add_to(ordering, unit, "after", word);
	else if (!strcmp(key, "Before"))
		add_to(ordering, word, "after", unit);
	else if (!strcmp(key, "Slice"))
		add_slice(ordering, unit, word);
	else if (!strcmp(key, "BusName") || (!strcmp(key, "Type") && !strcmp(word, "dbus")))
		add_to(ordering, unit, "after", "dbus.service");
	else if (!strcmp(key, "DefaultDependencies") && !has_word("yes true on 1", word))
		json_object_set_new(node_of(ordering, unit), "bare", json_true());
}

/* Without comments, and with continued lines joined. NULL if the file is empty or unreadable. */
static char *read_unit_file(const char *path)
{
	FILE *file = fopen(path, "re");
	char *line = NULL, *text = NULL;
	size_t size = 0;

	if (!file) {
		exit_if_exhausted(path);
		return NULL;
	}
	while (getline(&line, &size, file) > 0) {
		char *rest = line;
		const char *words = ini_trim(strsep(&rest, "\r\n"));
		bool continued = ends_with(words, "\\");

		text = text ?: format_text("%s", "");
		if (*words != '#' && *words != ';')
			text_append(&text, "%.*s%c", (int)strlen(words) - continued, words,
				    continued ? ' ' : '\n');
	}
	free(line);
	fclose(file);
	return text;
}

static void add_file(json_t *ordering, const char *unit, const char *path)
{
	char *text __free = read_unit_file(path);

	for (char *rest = text; rest;) {
		char *value = strsep(&rest, "\n");
		const char *key = ini_trim(strsep(&value, "="));

		while (value) {
			const char *word = strsep(&value, " \t");

			if (*word)
				add_word(ordering, unit, key, word);
		}
	}
}

/* An instance is in system-NAME.slice unless its file says otherwise. */
static void add_default_slice(json_t *ordering, const char *template)
{
	char *slice __free = format_text("system-");

	for (const char *letter = template; *letter != '@'; letter++)
		text_append(&slice, *letter == '-' ? "\\x%02x" : "%c", *letter);
	text_append(&slice, SLICE);
	add_slice(ordering, template, slice);
}

static void add_unit(json_t *ordering, const char *unit, const char *path)
{
	char *file __free = realpath(path, NULL);
	const char *real = file ? strrchr(file, '/') + 1 : "";

	node_of(ordering, unit);
	/* An alias and its unit are one. A masked unit leads to /dev/null, which has no dot. */
	if (strchr(real, '.') && strcmp(real, unit) != 0) {
		add_to(ordering, unit, "after", real);
		add_to(ordering, real, "after", unit);
	}
	if (strchr(unit, '@'))
		add_default_slice(ordering, unit);
	add_file(ordering, unit, path);
}

/* @entry is UNIT, UNIT.d/FILE, UNIT.wants/OTHER or UNIT.requires/OTHER. */
static void add_entry(json_t *ordering, const char *path, const char *entry)
{
	char *unit __free = format_text("%s", entry);
	char *file = strchr(unit, '/'), *kind;

	if (!file) {
		add_unit(ordering, unit, path);
		return;
	}
	*file++ = '\0';
	kind = strrchr(unit, '.');
	*kind++ = '\0';
	if (strcmp(kind, "d") != 0)
		add_word(ordering, unit, kind, file);
	else if (ends_with(file, ".conf"))
		add_file(ordering, unit, path);
}

static int note_unreadable(const char *path, int error __unused)
{
	exit_if_exhausted(path);
	return 0;
}

static void add_directory(json_t *ordering, const char *directory)
{
	char *pattern __free = format_text("%s/{*.*,*.*/*}", directory);
	glob_t found;

	if (glob(pattern, GLOB_BRACE, note_unreadable, &found))
		return;
	for (size_t i = 0; i < found.gl_pathc; i++)
		add_entry(ordering, found.gl_pathv[i], found.gl_pathv[i] + strlen(directory) + 1);
	globfree(&found);
}

/* @pending grows as the units that each one waits for are found. */
static void mark_early(json_t *ordering, json_t *pending)
{
	json_t *item;
	size_t i;

	json_array_foreach(pending, i, item) {
		const char *unit = json_string_value(item), *dash = strrchr(unit, '-');
		json_t *node = node_of(ordering, unit);

		if (json_object_get(node, "early"))
			continue;
		json_object_set_new(node, "early", json_true());
		json_array_extend(pending, json_object_get(node, "after"));
		/* a-b.slice is in a.slice. */
		if (dash && ends_with(unit, SLICE))
			json_array_append_new(pending,
					      json_sprintf("%.*s" SLICE, (int)(dash - unit), unit));
	}
}

json_t *ordering_read(const char *awaited)
{
	json_auto_t *pending = json_pack("[s]", "-" SLICE);
	char *list __free = format_text("%s", awaited);
	json_t *ordering = json_object(), *node;
	const char *unit;

	for (const char *const *directory = unit_dirs; *directory; directory++)
		add_directory(ordering, *directory);
	for (char *rest = list; rest;)
		json_array_append_new(pending, json_text(strsep(&rest, " ")));
	json_object_foreach(ordering, unit, node)
		if (json_object_get(node, "bare"))
			json_array_extend(pending, json_object_get(node, "slices"));
	mark_early(ordering, pending);
	return ordering;
}

/*
 * Mounts, sockets and swap are part of early boot. So are most units without default
 * dependencies, such as udev, which devices wait for though no file says so.
 */
static bool is_early(const json_t *ordering, const char *unit)
{
	char *name __free = unit_template(unit);
	const json_t *node = json_object_get(ordering, name);

	if (!ends_with(unit, ".service") && !ends_with(unit, ".scope") && !ends_with(unit, SLICE))
		return true;
	return json_object_get(node, "early") || json_object_get(node, "bare");
}

bool ordering_is_early(const json_t *ordering, const char *unit)
{
	char *real __free = unit_resolve(unit);

	return is_early(ordering, unit) || is_early(ordering, real);
}

bool ordering_has_early(const json_t *ordering, const char *family)
{
	const char *suffix = strrchr(family, '.'), *unit;
	json_t *node;

	json_object_foreach((json_t *)ordering, unit, node)
		if (!strncmp(unit, family, suffix - family) && ends_with(unit, suffix) &&
		    is_early(ordering, unit))
			return true;
	return false;
}

static bool is_within(const char *inner, const char *slice)
{
	size_t len = strlen(slice) - strlen(SLICE);

	return !strcmp(inner, slice) || (!strncmp(inner, slice, len) && inner[len] == '-');
}

json_t *ordering_members(const json_t *ordering, const char *slice)
{
	json_t *members = json_array(), *node, *inner;
	const char *unit;
	size_t i;

	json_object_foreach((json_t *)ordering, unit, node)
		json_array_foreach(json_object_get(node, "slices"), i, inner)
			if (is_within(json_string_value(inner), slice))
				json_array_append_new(members, json_text(unit));
	return members;
}
