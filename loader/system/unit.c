// SPDX-License-Identifier: GPL-2.0
#include "loader/system/unit.h"

#include <poll.h>
#include <spawn.h>
#include <string.h>
#include <sys/wait.h>

#include "loader/base/report.h"
#include "loader/base/text.h"
#include "loader/system/cgroup.h"
#include "loader/system/tree.h"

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
	       has_word("farmem-metrics.service farmem-metrics-cleanup.service", name) ||
	       !strcmp(name, FOLLOWER_UNIT) ||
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

struct search {
	const char *wanted;
	char *found;
};

/* Only slices are entered: below any other unit, names are its user's to choose. */
static bool visit(const char *path, void *context)
{
	const char *unit = unit_of_directory(strrchr(path, '/') + 1);
	char *template __free = unit_template(unit);
	struct search *search = context;

	if (!search->found && (!strcmp(unit, search->wanted) || !strcmp(template, search->wanted)))
		search->found = format_text("%s", path);
	return ends_with(unit, ".slice");
}

char *unit_cgroup(const char *name)
{
	char *wanted __free = unit_resolve(name);
	struct search search = { wanted, NULL };

	tree_search(visit, &search);
	return search.found;
}

int unit_await(const char *name)
{
	char *wanted __free = unit_resolve(name);
	struct search search = { wanted, NULL };
	struct tree_watch watch = { .visit = visit, .context = &search, .fd = -1 };
	int err = tree_watch_open(&watch);

	while (!err && !search.found) {
		poll(&(struct pollfd){ .fd = watch.fd, .events = POLLIN }, 1, -1);
		err = tree_watch_update(&watch);
	}
	if (search.found)
		err = 0;
	tree_watch_close(&watch);
	free(search.found);
	return err;
}

bool systemd_is_running(void)
{
	return !access("/run/systemd/system", F_OK);
}

bool systemctl(const char *verb, const char *unit)
{
	const char *argv[] = { "systemctl", verb, unit, "--no-block", NULL };
	int status;
	pid_t pid;

	return !posix_spawnp(&pid, argv[0], NULL, NULL, (char **)argv, environ) &&
	       waitpid(pid, &status, 0) == pid && !status;
}
