// SPDX-License-Identifier: GPL-2.0
/*
 * A server that faults on a page which only it can fetch never answers again. farmemctl cannot
 * trace processes, so all that it knows of them comes from /proc/PID/stat and /proc/PID/status.
 */
#include "loader/backends/servers.h"

#include <fcntl.h>
#include <fts.h>
#include <string.h>
#include <sys/sysmacros.h>

#include "loader/backends/backend.h"
#include "loader/backends/stack.h"
#include "loader/base/report.h"
#include "loader/system/control.h"

/* PF_MEMALLOC_NOIO and PF_LOCAL_THROTTLE, which PR_SET_IO_FLUSHER sets together. */
#define IO_FLUSHER_FLAGS 0x00180000
#define FIELDS_FROM_NAME_TO_FLAGS 7

struct search {
	const char *cgroup_path;
	const struct farmem_backend_info *backend;
	uint64_t nbd_thread; /* the one that runs the nbd device in question, or 0 */
};

struct thread {
	uint64_t id;
	char name[64];
	unsigned long flags;
};

/* The file reads "ID (NAME) STATE ...", and the name may hold any character. */
static bool read_thread(struct thread *thread)
{
	char *path __free = format_text("/proc/%llu/stat", (unsigned long long)thread->id);
	char line[256], *name, *field;

	if (read_line(AT_FDCWD, path, line, sizeof(line)))
		return false;
	name = strchr(line, '(');
	field = strrchr(line, ')');
	if (!name || !field)
		return false;
	snprintf(thread->name, sizeof(thread->name), "%.*s", (int)(field - name - 1), name + 1);
	for (int i = 0; field && i < FIELDS_FROM_NAME_TO_FLAGS; i++)
		field = strchr(field + 1, ' ');
	thread->flags = field ? strtoul(field, NULL, 10) : 0;
	return true;
}

/* A kernel thread, or a thread that has ended, has none of these lines and so passes. */
static bool is_locked(const struct thread *thread)
{
	char *path __free = format_text("/proc/%llu/status", (unsigned long long)thread->id);
	FILE *status = fopen(path, "re");
	uint64_t locked = 0, anonymous = 0;
	char line[128];

	if (!status)
		return true;
	while (fgets(line, sizeof(line), status)) {
		char *value = line;
		const char *key = strsep(&value, ":");

		/* Reserved huge pages count as data, and never leave RAM. */
		if (value && has_word("VmLck HugetlbPages", key))
			locked += strtoull(value, NULL, 10);
		if (value && has_word("VmData VmStk", key))
			anonymous += strtoull(value, NULL, 10);
	}
	fclose(status);
	return locked >= anonymous;
}

static bool serves(const struct search *search, const struct thread *thread)
{
	if (farmem_store_is_pool(search->backend->kind))
		return !strcmp(thread->name, "farmemd");
	return thread->id == search->nbd_thread ||
	       (thread->flags & IO_FLUSHER_FLAGS) == IO_FLUSHER_FLAGS;
}

static int check_thread(const struct search *search, struct thread *thread)
{
	if (!read_thread(thread) || !serves(search, thread) || is_locked(thread))
		return 0;
	return fail("%s (pid %llu) in %s may serve the backend '%s', and would hang on its own far "
		    "pages, as its memory is not locked; move it to another cgroup, or %s",
		    thread->name, (unsigned long long)thread->id, search->cgroup_path,
		    search->backend->name,
		    farmem_store_is_pool(search->backend->kind) ?
			    "drain it and restart it from this release" :
			    "have it lock its memory");
}

/* Threads, not processes: nbd names a thread, and the flusher's mark is a thread's too. */
static int check_cgroup(const struct search *search, const char *directory)
{
	char *path __free = format_text("%s/cgroup.threads", directory);
	FILE *threads = fopen(path, "re");
	char line[32];
	int err = 0;

	/* The cgroup may have been removed meanwhile. */
	if (!threads)
		return access(directory, F_OK) ? 0 : fail("cannot read %s: %m", path);
	while (!err && fgets(line, sizeof(line), threads))
		err = check_thread(search, &(struct thread){ .id = strtoull(line, NULL, 10) });
	fclose(threads);
	return err;
}

static int check_tree(const struct search *search)
{
	char *roots[] = { (char *)search->cgroup_path, NULL };
	FTS *tree = allocated(fts_open(roots, FTS_PHYSICAL | FTS_NOCHDIR | FTS_NOSTAT, NULL));
	const FTSENT *entry;
	int err = 0;

	while (!err && (entry = fts_read(tree)))
		if (entry->fts_info == FTS_D)
			err = check_cgroup(search, entry->fts_path);
	fts_close(tree);
	return err;
}

static int check_layer(const struct layer *layer, void *context)
{
	struct search search = *(struct search *)context;

	if (layer_is(layer, "nbd"))
		read_number(layer->dir, "pid", &search.nbd_thread);
	else if (!layer_is(layer, "ublkb"))
		return 0;
	return check_tree(&search);
}

static int check_backend(const char *cgroup_path, const struct farmem_backend_info *backend)
{
	struct search search = { cgroup_path, backend, 0 };

	if (farmem_store_is_pool(backend->kind))
		return check_tree(&search);
	if (backend->kind != FARMEM_STORE_BLOCK && backend->kind != FARMEM_STORE_FILE)
		return 0;
	return stack_walk(makedev(backend->device.major, backend->device.minor), check_layer,
			  &search);
}

int servers_check(const char *cgroup_path, const char *backends)
{
	for_each_backend(info)
		if (backend_is_among(backends, info.name) && check_backend(cgroup_path, &info))
			return -1;
	return 0;
}
