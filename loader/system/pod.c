// SPDX-License-Identifier: GPL-2.0
#include "loader/system/pod.h"

#include <string.h>
#include <sys/stat.h>

#include "loader/base/text.h"
#include "loader/base/util.h"
#include "loader/system/cgroup.h"

char *pod_file(uint64_t cgroup_id, const char *suffix)
{
	return format_text(PODS_DIR "/%llu%s", (unsigned long long)cgroup_id, suffix);
}

static json_t *read_names(const char *path)
{
	char *file __free = NULL;
	struct stat st;

	if (stat(path, &st))
		return NULL;
	file = pod_file(st.st_ino, "");
	return json_load_file(file, 0, NULL);
}

/* Returns the names of the pod that has @cgroup, or NULL. @below gets the rest of the path. */
static json_t *find_pod(const char *cgroup, const char **below)
{
	const char *root = access(PODS_DIR, F_OK) ? NULL : cgroup_root();
	char *path __free = format_text("%s%s", root ?: "", cgroup);

	if (!root || *cgroup != '/')
		return NULL;
	do {
		json_t *names = read_names(path);

		*below = cgroup + strlen(path) - strlen(root);
		if (names)
			return names;
	} while (cgroup_go_up(path));
	return NULL;
}

static bool is_in_child(const char *below, const char *child)
{
	size_t len = strlen(child);

	return *below && !strncmp(below + 1, child, len) && strchr("/", below[1 + len]);
}

/* Returns the names of the containers that @cgroup is in. With @whole, a pod is in all its own. */
static json_t *describe_pod(const char *cgroup, bool whole, json_t *object)
{
	const char *below = "", *name;
	json_auto_t *names = find_pod(cgroup, &below);
	json_t *containers = json_array(), *child;

	set_text_or_null(object, "namespace", names ? get_text(names, "namespace") : NULL);
	set_text_or_null(object, "pod", names ? get_text(names, "pod") : NULL);
	json_object_foreach(json_object_get(names, "containers"), name, child)
		if ((whole && !*below) || is_in_child(below, json_string_value(child) ?: ""))
			json_array_append_new(containers, json_text(name));
	return containers;
}

void pod_describe_attachment(const char *cgroup, json_t *object)
{
	json_object_set_new(object, "containers", describe_pod(cgroup, true, object));
}

void pod_describe_service(const char *cgroup, json_t *object)
{
	json_auto_t *containers = describe_pod(cgroup, false, object);

	json_object_set(object, "container", json_array_get(containers, 0) ?: json_null());
}

bool pod_is_named(const json_t *rows, const char *key)
{
	json_t *row;
	size_t i;

	json_array_foreach(rows, i, row)
		if (*get_text(row, key))
			return true;
	return false;
}
