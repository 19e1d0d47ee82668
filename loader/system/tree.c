// SPDX-License-Identifier: GPL-2.0
/*
 * A directory is watched before it is read, and Linux reports a mkdir after the new cgroup has
 * become visible. So each cgroup is in the listing, or in an event, or in both.
 */
#include "loader/system/tree.h"

#include <dirent.h>
#include <errno.h>
#include <string.h>
#include <sys/inotify.h>

#include "loader/base/report.h"
#include "loader/base/text.h"
#include "loader/system/cgroup.h"

#define EVENTS_BYTES 16384

static void remove_watch(struct tree_watch *watch, const char *path)
{
	int number = (int)get_number(watch->watches, path);
	char *key __free = format_text("%d", number);

	inotify_rm_watch(watch->fd, number);
	json_object_del(watch->paths, key);
	json_object_del(watch->watches, path);
}

/* The watch of a cgroup that was removed may stay, and count against the limit on watches. */
static void remove_watches(struct tree_watch *watch, const char *top)
{
	size_t len = strlen(top);
	const char *path;
	json_t *number;
	void *next;

	if (!json_object_get(watch->watches, top))
		return;
	json_object_foreach_safe(watch->watches, next, path, number)
		if (!strncmp(path, top, len) && (!path[len] || path[len] == '/'))
			remove_watch(watch, path);
}

static int add_watch(struct tree_watch *watch, const char *path, const char *directory)
{
	int number = inotify_add_watch(watch->fd, directory, IN_CREATE | IN_DELETE);
	char *key __free = NULL;

	if (number < 0 && (errno == ENOENT || errno == ENODEV))
		return 0;
	if (number < 0)
		return fail("cannot watch %s: %m; raise fs.inotify.max_user_watches", directory);
	/* It may have been removed and made again, with the events for that still to come. */
	if (get_number(watch->watches, path) != (unsigned int)number)
		remove_watches(watch, path);
	key = format_text("%d", number);
	json_object_set_new(watch->paths, key, json_string_nocheck(path));
	json_object_set_new_nocheck(watch->watches, path, json_integer(number));
	return 0;
}

static int search_directory(struct tree_watch *watch, const char *path, json_t *queue)
{
	char *directory __free = format_text("%s%s", cgroup_root(), path);
	int err = watch->fd < 0 ? 0 : add_watch(watch, path, directory);
	DIR *dir = opendir(directory);
	const struct dirent *entry;

	if (!dir) {
		exit_unless_absent(directory);
		return err;
	}
	while ((entry = readdir(dir))) {
		char *child __free = NULL;

		if (entry->d_type != DT_DIR || !strcmp(entry->d_name, ".") ||
		    !strcmp(entry->d_name, ".."))
			continue;
		child = format_text("%s/%s", path, entry->d_name);
		if (watch->visit(child, watch->context))
			json_array_append_new(queue, json_string_nocheck(child));
	}
	closedir(dir);
	return err;
}

static int search_below(struct tree_watch *watch, const char *top)
{
	json_auto_t *queue = json_pack("[o]", json_string_nocheck(top));
	json_t *path;
	size_t i;
	int err = 0;

	if (!cgroup_root())
		return -1;
	json_array_foreach(queue, i, path)
		err |= search_directory(watch, json_string_value(path), queue);
	return err;
}

int tree_search(tree_visit *visit, void *context)
{
	return search_below(&(struct tree_watch){ .visit = visit, .context = context, .fd = -1 },
			    "");
}

void tree_watch_close(struct tree_watch *watch)
{
	close_descriptor(&watch->fd);
	json_decref(watch->paths);
	json_decref(watch->watches);
	*watch = (struct tree_watch){ .visit = watch->visit, .context = watch->context, .fd = -1 };
}

int tree_watch_open(struct tree_watch *watch)
{
	int err = 0;

	tree_watch_close(watch);
	watch->paths = json_object();
	watch->watches = json_object();
	watch->fd = inotify_init1(IN_CLOEXEC | IN_NONBLOCK);
	if (watch->fd < 0)
		err = fail("cannot watch for cgroups: %m; raise fs.inotify.max_user_instances, or "
			   "ulimit -n");
	return search_below(watch, "") ?: err;
}

static int handle_event(struct tree_watch *watch, const struct inotify_event *event)
{
	char *key __free = format_text("%d", event->wd);
	const char *parent = json_string_value(json_object_get(watch->paths, key));
	char *path __free = NULL;

	if (!parent || !(event->mask & IN_ISDIR))
		return 0;
	path = format_text("%s/%s", parent, event->name);
	if (event->mask & IN_DELETE)
		remove_watches(watch, path);
	else if (watch->visit(path, watch->context))
		return search_below(watch, path);
	return 0;
}

int tree_watch_update(struct tree_watch *watch)
{
	char events[EVENTS_BYTES] __attribute__((aligned(__alignof__(struct inotify_event))));
	ssize_t size = read(watch->fd, events, sizeof(events));
	const struct inotify_event *event;
	int err = 0;

	for (ssize_t at = 0; at < size; at += (ssize_t)sizeof(*event) + event->len) {
		event = (const struct inotify_event *)(events + at);
		if (event->mask & IN_Q_OVERFLOW)
			return tree_watch_open(watch);
		err |= handle_event(watch, event);
	}
	return err;
}
