// SPDX-License-Identifier: GPL-2.0 OR MIT
#include "plugins.h"

#include <dirent.h>
#include <dlfcn.h>
#include <errno.h>
#include <fnmatch.h>
#include <limits.h>
#include <pthread.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>

#include "wire_objects.h"

#define FIRST_PLUGIN_SIZE (offsetof(struct farmem_plugin, run) + sizeof(void *))

const struct farmem_plugin *plugins_find(const struct plugins *plugins, const char *name)
{
	for (unsigned int i = 0; i < plugins->count; i++)
		if (!strcmp(plugins->plugins[i]->name, name))
			return plugins->plugins[i];
	return strcmp(map_plugin.name, name) ? NULL : &map_plugin;
}

/* A plug-in from the time when farmemd had one thread may have variables that it does not guard. */
int plugins_run(const struct plugins *plugins, const struct farmem_plugin *plugin,
		const struct farmem_call *call)
{
	static pthread_mutex_t turns[] = { [0 ... MAX_PLUGINS - 1] = PTHREAD_MUTEX_INITIALIZER };
	unsigned int i = 0;
	int err;

	if (plugin->flags & FARMEM_PLUGIN_CONCURRENT)
		return plugin->run(call);
	while (plugins->plugins[i] != plugin)
		i++;
	pthread_mutex_lock(&turns[i]);
	err = plugin->run(call);
	pthread_mutex_unlock(&turns[i]);
	return err;
}

/* These return NULL, or what is wrong. A plug-in can reach every client's memory. */
static const char *check_mode(const char *path)
{
	struct stat st;

	if (stat(path, &st))
		return strerror(errno);
	return st.st_mode & S_IWOTH ? "anyone may change it; mend that with chmod o-w" : NULL;
}

static const char *check_plugin(const struct plugins *plugins, const struct farmem_plugin *plugin)
{
	if (!plugin || plugin->size < FIRST_PLUGIN_SIZE || !plugin->name ||
	    !(plugin->run || plugin_has(plugin, scan) || plugin_has(plugin, operate)))
		return "it does not define 'farmem_plugin' as <libfarmem/plugin.h> shows";
	if (plugin->flags & ~(FARMEM_PLUGIN_WRITES | FARMEM_PLUGIN_CONCURRENT))
		return "it has flags of a later release; upgrade farmem";
	if (!*plugin->name || strlen(plugin->name) >= WIRE_PLUGIN_LEN)
		return "its name must have 1 to 31 characters";
	if (plugins_find(plugins, plugin->name))
		return "another one has the same name; remove either";
	return plugins->count == MAX_PLUGINS ? "there are more than 64; remove some" : NULL;
}

static const char *load(struct plugins *plugins, const char *path)
{
	const struct farmem_plugin *plugin;
	const char *problem = check_mode(path);
	void *handle;

	if (problem)
		return problem;
	handle = dlopen(path, RTLD_NOW | RTLD_LOCAL);
	if (!handle)
		return dlerror();
	plugin = dlsym(handle, "farmem_plugin");
	problem = check_plugin(plugins, plugin);
	if (problem) {
		dlclose(handle);
		return problem;
	}
	plugins->handles[plugins->count] = handle;
	plugins->plugins[plugins->count++] = plugin;
	return NULL;
}

bool plugins_load(struct plugins *plugins, const char *directory, char error[PLUGINS_ERROR_LEN])
{
	DIR *entries = opendir(directory);
	const char *problem = entries ? check_mode(directory) : strerror(errno);
	const struct dirent *entry;
	char path[PATH_MAX];

	snprintf(path, sizeof(path), "%s", directory);
	while (entries && !problem && (entry = readdir(entries))) {
		if (fnmatch("*.so", entry->d_name, FNM_PERIOD))
			continue;
		snprintf(path, sizeof(path), "%s/%s", directory, entry->d_name);
		problem = load(plugins, path);
	}
	if (problem) {
		snprintf(error, PLUGINS_ERROR_LEN, "cannot load plug-ins from %.200s: %.250s", path,
			 problem);
		plugins_unload(plugins);
	}
	if (entries)
		closedir(entries);
	return !problem;
}

void plugins_unload(struct plugins *plugins)
{
	while (plugins->count)
		dlclose(plugins->handles[--plugins->count]);
}
