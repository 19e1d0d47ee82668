// SPDX-License-Identifier: GPL-2.0
#include "nri/pods.h"

#include <dirent.h>
#include <string.h>
#include <sys/stat.h>

#include "loader/base/file.h"
#include "loader/base/report.h"
#include "loader/base/text.h"
#include "loader/system/cgroup.h"
#include "loader/system/memcg.h"
#include "loader/system/pod.h"
#include "nri/annotations.h"
#include "nri/place.h"

static TAILQ_HEAD(, pod) pods = TAILQ_HEAD_INITIALIZER(pods);
static json_t *config;

void pods_configure(json_t *new_config)
{
	json_decref(config);
	config = new_config;
}

void pod_make_due(struct pod *pod)
{
	pod->due = true;
	pod->failures = 0;
	pod->retry_ms = 0;
}

struct pod *pod_find(uint64_t id)
{
	struct pod *pod;

	TAILQ_FOREACH(pod, &pods, entry)
		if (pod->id == id)
			return pod;
	return NULL;
}

static void write_names(const struct pod *pod)
{
	char *text __free = allocated(json_dumps(pod->names, 0));
	char *path __free = pod_file(pod->id, "");

	if (file_replace(path, text))
		note("%s: its figures will lack its name: %s", pod->title, failure());
}

static struct pod *pod_add(const Nri__Sandbox *sandbox, const char *cgroup, uint64_t id)
{
	struct pod *pod = allocated(calloc(1, sizeof(*pod)));

	pod->id = id;
	pod->cgroup = format_text("%s", cgroup);
	pod->title = format_text("%s/%s", sandbox->name_space, sandbox->name);
	pod->names = json_pack("{so,so,s{}}", "namespace", json_text(sandbox->name_space), "pod",
			       json_text(sandbox->name), "containers");
	TAILQ_INSERT_TAIL(&pods, pod, entry);
	write_names(pod);
	return pod;
}

static void pod_remove(struct pod *pod)
{
	char *names __free = pod_file(pod->id, "");
	char *record __free = pod_file(pod->id, RECORD_SUFFIX);

	unlink(names);
	unlink(record);
	TAILQ_REMOVE(&pods, pod, entry);
	json_decref(pod->settings);
	json_decref(pod->names);
	free(pod->problem);
	free(pod->title);
	free(pod->cgroup);
	free(pod);
}

static void judge(struct pod *pod, const Nri__Sandbox *sandbox)
{
	uint64_t limit = memcg_figure(pod->cgroup, "memory.max", UINT64_MAX);
	char *problem;
	json_t *settings =
		annotations_settle(config, place_class(pod->cgroup), limit, sandbox, &problem);

	if (problem && strcmp(problem, pod->problem ?: "") != 0)
		note("%s: its annotations are ignored: %s", pod->title, problem);
	if (settings != pod->settings && !json_equal(settings, pod->settings))
		pod_make_due(pod);
	json_decref(pod->settings);
	pod->settings = settings;
	free(pod->problem);
	pod->problem = problem;
}

/* A pod that asks for nothing is not worth a remark. */
static void report_misplaced(const Nri__Sandbox *sandbox)
{
	char *cause __free = format_text("%s", failure());
	char *problem __free = NULL;
	json_auto_t *settings =
		annotations_settle(config, "default", UINT64_MAX, sandbox, &problem);

	if (settings || problem)
		note("%s/%s: not attached, as %s", sandbox->name_space, sandbox->name, cause);
}

struct pod *pod_meet(const Nri__Sandbox *sandbox)
{
	char *place __free = sandbox ? place_of_pod(sandbox) : NULL;
	char *cgroup __free = format_text("%s%s", cgroup_root(), place ?: "");
	struct pod *pod;
	struct stat st;

	if (sandbox && !place)
		report_misplaced(sandbox);
	/* The runtime lists a pod that has ended until the kubelet removes it. */
	if (!place || stat(cgroup, &st))
		return NULL;
	pod = pod_find(st.st_ino) ?: pod_add(sandbox, cgroup, st.st_ino);
	judge(pod, sandbox);
	return pod;
}

void pod_add_container(struct pod *pod, const Nri__Container *container)
{
	json_t *containers = json_object_get(pod->names, "containers");
	char *name __free = text_escape(container->name, TEXT_JSON);
	char *child __free = place_of_container(container);

	if (!strcmp(get_text(containers, name), child))
		return;
	set_text(containers, name, child);
	write_names(pod);
}

uint64_t pod_swap_max(const struct pod *pod, uint64_t limit)
{
	uint64_t bytes = settings_size(pod->settings, "max-far", limit ?: UINT64_MAX);

	return bytes == UINT64_MAX ? bytes : bytes - bytes % PAGE_BYTES;
}

bool pod_has_swap_max(const struct pod *pod, const Nri__Container *container, uint64_t bytes)
{
	char *child __free = place_of_container(container);
	char *cgroup __free = format_text("%s/%s", pod->cgroup, child);

	return *child && memcg_figure(cgroup, "memory.swap.max", ~bytes) == bytes;
}

bool pod_is_gone(const struct pod *pod)
{
	struct stat st;

	return stat(pod->cgroup, &st) || st.st_ino != pod->id;
}

struct pod *pods_next_due(void)
{
	uint64_t now = now_ms();
	struct pod *pod;

	TAILQ_FOREACH(pod, &pods, entry)
		if (pod->due && pod->retry_ms <= now)
			return pod;
	return NULL;
}

void pods_sweep(void)
{
	for (struct pod *pod = TAILQ_FIRST(&pods), *next; pod; pod = next) {
		next = TAILQ_NEXT(pod, entry);
		if (pod_is_gone(pod))
			pod_remove(pod);
	}
}

void pods_sweep_files(void)
{
	DIR *dir = opendir(PODS_DIR);
	const struct dirent *entry;

	if (!dir)
		return;
	while ((entry = readdir(dir)))
		if (entry->d_type == DT_REG && !pod_find(strtoull(entry->d_name, NULL, 10)))
			unlinkat(dirfd(dir), entry->d_name, 0);
	closedir(dir);
}
