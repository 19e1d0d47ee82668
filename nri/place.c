// SPDX-License-Identifier: GPL-2.0
/*
 *	driver		a pod						a container
 *	cgroupfs	/kubepods/burstable/podUID			POD/ID
 *	systemd		kubepods-burstable-podUID.slice, with _ for -	POD:PREFIX:ID
 *
 * A guaranteed pod has no class in its path.
 */
#include "nri/place.h"

#include <string.h>

#include "loader/base/report.h"

#define SLICE ".slice"

static const char *last_name(const char *path)
{
	return strrchr(path, '/') ? strrchr(path, '/') + 1 : path;
}

/* a-b.slice is /a.slice/a-b.slice. */
static char *slice_path(const char *slice)
{
	char *path = format_text("%s", "");

	for (const char *dash = slice; (dash = strchr(dash, '-')); dash++)
		text_append(&path, "/%.*s" SLICE, (int)(dash - slice), slice);
	text_append(&path, "/%s", slice);
	return path;
}

char *place_of_pod(const Nri__Sandbox *sandbox)
{
	const char *parent = sandbox->os ? sandbox->os->cgroup_parent : "";
	bool is_slice = ends_with(parent, SLICE);
	char *ending __free = format_text(is_slice ? "-pod%s" SLICE : "/pod%s", sandbox->uid);

	for (char *letter = ending + 1; is_slice && *letter; letter++)
		if (*letter == '-')
			*letter = '_';
	/* Any other cgroup may hold other pods, or the whole machine. */
	if (!*sandbox->uid || strchr(sandbox->uid, '/') || !ends_with(parent, ending)) {
		record_failure(EXIT_FAILED,
			       "its cgroup '%s' is not its own; set the kubelet's cgroupsPerQOS",
			       parent);
		return NULL;
	}
	if (is_slice)
		return slice_path(last_name(parent));
	return format_text("%s%s", *parent == '/' ? "" : "/", parent);
}

const char *place_class(const char *path)
{
	static const char *const classes[] = { "burstable", "besteffort" };
	char *parent __free = format_text("%.*s", (int)(last_name(path) - path), path);

	for (size_t i = 0; i < ARRAY_SIZE(classes); i++) {
		char *directory __free = format_text("/%s/", classes[i]);
		char *slice __free = format_text("-%s" SLICE "/", classes[i]);

		if (ends_with(parent, directory) || ends_with(parent, slice))
			return classes[i];
	}
	return "guaranteed";
}

char *place_of_container(const Nri__Container *container)
{
	const char *name = last_name(container->os ? container->os->cgroups_path : "");
	const char *prefix = strchr(name, ':'), *id = strrchr(name, ':');

	if (prefix == id)
		return format_text("%s", name);
	return format_text("%.*s-%s.scope", (int)(id - prefix - 1), prefix + 1, id + 1);
}
