// SPDX-License-Identifier: GPL-2.0
#include "loader/system/unit.h"

#include <dirent.h>
#include <errno.h>
#include <string.h>
#include <sys/inotify.h>

#include "loader/base/report.h"
#include "loader/base/text.h"
#include "loader/system/cgroup.h"

#define NAME_LETTERS "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789:-_.@\\"

static const char *const suffixes[] = {
	".service", ".scope", ".slice", ".socket", ".mount", ".swap"
};

const char *const unit_dirs[] = {
	"/run/systemd/transient", "/etc/systemd/system",	   "/run/systemd/system",
	"/run/systemd/generator", "/usr/local/lib/systemd/system", "/usr/lib/systemd/system",
	"/lib/systemd/system",	  "/run/systemd/generator.late",   NULL,
};

bool unit_has_suffix(const char *name)
{
	for (size_t i = 0; i < ARRAY_SIZE(suffixes); i++)
		if (ends_with(name, suffixes[i]))
			return true;
	return false;
}

bool unit_is_ours(const char *name)
{
	return has_word("farmem.service farmemd.service farmem-nri.service", name) ||
	       !strncmp(name, "farmem-attach@", strlen("farmem-attach@"));
}

/* systemd puts an underscore before a name that looks like a cgroup's file. */
static const char *unit_of_directory(const char *directory)
{
	return directory + (*directory == '_');
}

char *unit_or_path(const char *spec)
{
	char *copy __free = format_text("%s", spec);
	char *path __free = format_text("%s", "");
	const char *last = "", *below;
	bool only_slices_above = true;

	for (char *rest = copy; rest;) {
		const char *part = strsep(&rest, "/");

		if (!*part)
			continue;
		text_append(&path, "/%s", part);
		only_slices_above &= !*last || ends_with(last, ".slice");
		last = part;
		if (!strcmp(path, USUAL_CGROUP_ROOT)) {
			*path = '\0';
			last = "";
			only_slices_above = true;
		}
	}
	below = strchr(spec, '/') ? unit_of_directory(last) : last;
	if (only_slices_above && unit_has_suffix(below) && !below[strspn(below, NAME_LETTERS)])
		return format_text("%s", below);
	return format_text("%s", *path ? path : "/");
}

char *unit_template(const char *name)
{
	const char *at = strchr(name, '@'), *suffix = strrchr(name, '.');

	if (*name == '/' || !at || !suffix || suffix < at)
		return format_text("%s", name);
	return format_text("%.*s@%s", (int)(at - name), name, suffix);
}

/* Without links, or NULL. */
static char *unit_file(const char *name)
{
	for (size_t i = 0; *name != '/' && unit_dirs[i]; i++) {
		char *path __free = format_text("%s/%s", unit_dirs[i], name);
		char *file = realpath(path, NULL);

		if (file)
			return file;
	}
	return NULL;
}

char *unit_resolve(const char *name)
{
	char *file __free = strchr(name, '@') ? NULL : unit_file(name);
	const char *real = file ? strrchr(file, '/') + 1 : "";

	return format_text("%s", unit_has_suffix(real) && !strchr(real, '@') ? real : name);
}

bool unit_may_exist(const char *name)
{
	char *template __free = unit_template(name);
	char *file __free = unit_file(name) ?: unit_file(template);

	return file || !ends_with(name, ".service");
}

static void search_slice(const char *slice, const char *wanted, json_t *slices, json_t *found)
{
	DIR *dir = opendir(slice);
	const struct dirent *entry;

	if (!dir) {
		exit_unless_absent(slice);
		return;
	}
	while ((entry = readdir(dir))) {
		const char *unit = unit_of_directory(entry->d_name);
		char *path __free = format_text("%s/%s", slice, entry->d_name);
		char *template __free = unit_template(unit);

		if (entry->d_type != DT_DIR)
			continue;
		if (!strcmp(unit, wanted) || !strcmp(template, wanted))
			json_array_append_new(found, json_string(path));
		if (ends_with(unit, ".slice"))
			json_array_append_new(slices, json_string(path));
	}
	closedir(dir);
}

/*
 * Only slices are entered: below any other unit, names are its user's to choose.
 * Each is watched before it is read, so nothing can appear unnoticed.
 */
static json_t *search(const char *name, int inotify)
{
	const char *root = cgroup_root();
	json_auto_t *slices = json_pack("[s*]", root);
	json_auto_t *found = json_array();
	char *wanted __free = unit_resolve(name);
	json_t *slice;
	size_t i;

	json_array_foreach(slices, i, slice) {
		const char *path = json_string_value(slice);

		if (inotify >= 0 && inotify_add_watch(inotify, path, IN_CREATE) < 0 &&
		    errno != ENOENT) {
			record_failure(EXIT_FAILED,
				       "cannot watch %s: %m; raise fs.inotify.max_user_watches",
				       path);
			return NULL;
		}
		search_slice(path, wanted, slices, found);
	}
	return root ? json_incref(found) : NULL;
}

json_t *unit_cgroups(const char *name)
{
	return search(name, -1);
}

int unit_await(const char *name)
{
	int inotify __close = inotify_init1(IN_CLOEXEC);
	char events[4096];

	if (inotify < 0)
		return fail("cannot watch for %s: %m; raise fs.inotify.max_user_instances, or "
			    "ulimit -n",
			    name);
	do {
		json_auto_t *found = search(name, inotify);

		if (!found || json_array_size(found))
			return found ? 0 : -1;
	} while (read(inotify, events, sizeof(events)) > 0 || errno == EINTR);
	return fail("cannot watch for %s: %m", name);
}
