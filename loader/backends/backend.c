// SPDX-License-Identifier: GPL-2.0
/*
 * A backend is made in up to three steps: what the kind needs below it, the
 * module's disk, and swapon. Each is skipped if an earlier run got that far.
 */
#include "loader/backends/backend.h"

#include <errno.h>
#include <string.h>
#include <sys/swap.h>

#include "loader/backends/health.h"
#include "loader/backends/pool.h"
#include "loader/backends/tiers.h"
#include "loader/base/report.h"
#include "loader/base/text.h"
#include "loader/cli/commands.h"
#include "loader/system/control.h"
#include "loader/system/host.h"
#include "loader/system/pins.h"

#ifndef SWAP_FLAG_DISCARD_PAGES
#define SWAP_FLAG_DISCARD_PAGES 0x40000
#endif

#define NAME_LETTERS "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-_."
/* udev opens each new or changed disk for a moment. */
#define PROBE_MS 5000
#define NO_SWAP_AREA "the kernel has all the swap areas that it can; remove one"

static const struct backend_kind *const kinds[] = { &zram_backend, &block_backend, &file_backend,
						    &rdma_backend, &tcp_backend,   &node_backend };

const struct backend_kind *backend_parse_spec(const char *spec, const char **target)
{
	size_t len = strcspn(spec, ":");
	char *choices __free = NULL;

	*target = spec + len + !!spec[len];
	for (size_t i = 0; i < ARRAY_SIZE(kinds); i++) {
		if (strlen(kinds[i]->name) == len && !strncmp(spec, kinds[i]->name, len))
			return kinds[i];
		list_append(&choices, kinds[i]->syntax);
	}
	record_failure(EXIT_USAGE, "unknown kind of backend in '%s'; choose from: %s", spec,
		       choices);
	return NULL;
}

static bool look_up(const char *name, struct farmem_backend_info *found)
{
	for_each_backend(info) {
		if (!strcmp(info.name, name)) {
			*found = info;
			return true;
		}
	}
	return false;
}

int backend_find(const char *name, struct farmem_backend_info *found)
{
	char *choices __free = NULL;

	if (look_up(name, found))
		return 0;
	for_each_backend(info)
		list_append(&choices, info.name);
	if (!choices)
		return fail("no backend '%s' exists yet; make it with 'farmemctl backend add'",
			    name);
	return fail("no backend '%s'; choose from: %s", name, choices);
}

json_t *backend_names(const char *list)
{
	char *copy __free = format_text("%s", list);
	json_t *names = json_array();
	char *rest = NULL;

	for (char *name = strtok_r(copy, ", \t", &rest); name; name = strtok_r(NULL, ", \t", &rest))
		json_array_append_new(names, json_text(name));
	return names;
}

static bool is_node(const char *name, const void *context __unused)
{
	struct farmem_backend_info info;

	return look_up(name, &info) && info.kind == FARMEM_STORE_NODE;
}

int backend_check_tiers(const char *list)
{
	json_auto_t *names = backend_names(list);
	struct farmem_backend_info info;
	size_t i, swap_like = 0;
	json_t *name;

	json_array_foreach(names, i, name) {
		if (strcmp(json_string_value(name), DEFAULT_BACKEND) != 0 &&
		    backend_find(json_string_value(name), &info))
			return -1;
		swap_like += !is_node(json_string_value(name), NULL);
	}
	if (tiers_check_order(list, is_node, NULL))
		return -1;
	return swap_like > 1 && control_is_version_1() ? control_fail_too_old("so many tiers") : 0;
}

bool backend_is_among(const char *list, const char *wanted)
{
	json_auto_t *names = backend_names(list);
	json_t *name;
	size_t i;

	json_array_foreach(names, i, name)
		if (!strcmp(json_string_value(name), wanted))
			return true;
	return false;
}

bool backend_sweep(void)
{
	bool found = false;

	for (size_t i = 0; i < ARRAY_SIZE(kinds); i++)
		found |= kinds[i]->sweep && kinds[i]->sweep() > 0;
	return found;
}

static int check_size(uint64_t bytes)
{
	if (bytes >= FARMEM_MIN_BACKEND_BYTES && bytes <= FARMEM_MAX_BACKEND_BYTES)
		return 0;
	return fail_usage("a backend cannot be %s; give a --size from %s to %s", size_text(bytes),
			  size_text(FARMEM_MIN_BACKEND_BYTES), size_text(FARMEM_MAX_BACKEND_BYTES));
}

int backend_submit(struct farmem_backend_add *add, enum farmem_store_kind kind, const void *config,
		   size_t config_size)
{
	int err;

	add->kind = kind;
	add->config = (uintptr_t)config;
	add->config_size = config_size;
	add->size_bytes -= add->size_bytes % PAGE_BYTES;
	if (check_size(add->size_bytes))
		return -ERANGE;

	progress_begin("Making the backend", NULL, NULL);
	err = control_call(FARMEM_IOC_BACKEND_ADD, add);
	progress_end();
	if (err)
		record_failure(EXIT_FAILED, "cannot make the backend '%s' on %s: %s", add->name,
			       add->spec, strerror(-err));
	return err;
}

char *backend_disk(const struct farmem_backend_info *info)
{
	return format_text("/dev/farmem%u", info->index);
}

static int turn_on(const struct farmem_backend_info *info)
{
	char *disk __free = backend_disk(info);

	if (info->active || !swapon(disk, SWAP_FLAG_DISCARD | SWAP_FLAG_DISCARD_PAGES))
		return 0;
	if (errno == EPERM)
		return fail("cannot swap on %s: " NO_SWAP_AREA, disk);
	return fail("cannot swap on %s: %m", disk);
}

static uint64_t used_bytes(const void *name)
{
	struct farmem_backend_info info;

	return look_up(name, &info) ? info.used_bytes : 0;
}

static int turn_off(const struct farmem_backend_info *info)
{
	uint64_t room = host_memory("MemAvailable");
	char *disk __free = backend_disk(info);
	int err;

	if (!info->active || info->kind == FARMEM_STORE_NODE)
		return 0;
	/* swapoff would find this out by calling the OOM killer. */
	if (info->used_bytes > room)
		return fail("the %s on the backend '%s' do not fit back, short by %s, so it stays; "
			    "free memory",
			    size_text(info->used_bytes), info->name,
			    size_text(info->used_bytes - room));

	progress_begin("Bringing far pages back", used_bytes, info->name);
	/* The module refuses for as long as a prefetch is under way, as it may be in an outage. */
	do
		err = swapoff(disk);
	while (err && errno == EBUSY && pause_until(UINT64_MAX));
	progress_end();
	return err ? fail("cannot bring the pages on '%s' back, so it stays: %m", info->name) : 0;
}

static int forget(const struct farmem_backend_info *info)
{
	struct farmem_backend_remove request = { 0 };
	uint64_t deadline = now_ms() + PROBE_MS;
	struct farmem_backend_info now;
	const char *target;
	const struct backend_kind *kind = backend_parse_spec(info->spec, &target);
	int err;

	if (kind && kind->retire && kind->retire(info))
		return -1;
	memcpy(request.name, info->name, sizeof(request.name));
	do
		err = control_call(FARMEM_IOC_BACKEND_REMOVE, &request);
	while (err == -EBUSY && pause_until(deadline));
	backend_sweep();

	if (err == -EBUSY && look_up(info->name, &now) && now.probing)
		return fail(
			"the device of the backend '%s' does not answer; resume or fail it, and "
			"try again",
			info->name);
	if (err == -EBUSY)
		return fail(
			"/dev/farmem%u of the backend '%s' is still open; close it and try again",
			info->index, info->name);
	return err ? fail("cannot remove the backend '%s': %s", info->name, strerror(-err)) : 0;
}

static int check_unattached(const char *name)
{
	char *users __free = NULL;
	uint64_t far = 0;

	for_each_attachment(status) {
		if (backend_is_among(status.backend, name)) {
			list_append(&users, status.path);
			far += status.far_bytes;
		}
	}
	if (users)
		return fail("the backend '%s' is in use, with %s far; first detach: %s", name,
			    size_text(far), users);
	return 0;
}

int backend_remove(const char *name)
{
	struct farmem_backend_info info;

	if (backend_sweep() && !look_up(name, &info))
		return 0;
	if (backend_find(name, &info) || check_unattached(name) || turn_off(&info))
		return -1;
	return forget(&info);
}

int backend_check(const char *name, const char *spec, const struct args *args)
{
	const char *target;
	const struct backend_kind *kind = backend_parse_spec(spec, &target);
	unsigned int foreign;

	if (!kind)
		return -1;
	foreign = args->given & ~COMMON_OPTIONS & ~kind->options;
	if (strlen(name) >= FARMEM_NAME_LEN || name[strspn(name, NAME_LETTERS)])
		return fail_usage("bad backend name '%s'; use up to %d letters, digits, '-', '_' "
				  "and '.'",
				  name, FARMEM_NAME_LEN - 1);
	if (strlen(spec) >= FARMEM_SPEC_LEN)
		return fail_usage("the backend's SPEC is longer than %d bytes",
				  FARMEM_SPEC_LEN - 1);
	if (foreign)
		return fail_usage("--%s does not apply to a %s backend; leave it out",
				  options[__builtin_ctz(foreign)].name, kind->name);
	if (args->given & OPTION(WRITE_LIMIT) && args->write_limit < FARMEM_MIN_BACKEND_BYTES)
		return fail_usage("--write-limit %s lets next to nothing go; give at least %s",
				  size_text(args->write_limit),
				  size_text(FARMEM_MIN_BACKEND_BYTES));
	return args->size ? check_size(args->size) : 0;
}

int backend_check_spec(const char *spec, const struct args *args)
{
	const char *target;
	const struct backend_kind *kind = backend_parse_spec(spec, &target);

	if (!kind)
		return -1;
	return kind->check ? kind->check(target, args) : 0;
}

static int check_same(const struct farmem_backend_info *info, const char *spec,
		      const struct backend_kind *kind, const struct args *args)
{
	if (!strcmp(info->spec, spec) &&
	    (!args->size || args->size / PAGE_BYTES == info->size_bytes / PAGE_BYTES) &&
	    (!args->write_limit ||
	     args->write_limit / PAGE_BYTES == info->write_limit_bytes / PAGE_BYTES) &&
	    (!kind->matches || kind->matches(args, info)))
		return 0;
	return fail("the backend '%s' exists with other settings (%s, %s); remove it first, or "
		    "choose another name",
		    info->name, info->spec, size_text(info->size_bytes));
}

static int check_room(const struct backend_kind *kind)
{
	int count = 0;

	for_each_backend(info)
		count++;
	if (count == FARMEM_MAX_BACKENDS)
		return fail("there are %d backends, which is the limit; remove one", count);
	/* swapon looks for a free swap area before it looks at the path. */
	if (kind != &node_backend && swapon("", 0) && errno == EPERM)
		return fail(NO_SWAP_AREA);
	return 0;
}

int backend_add(const char *name, const char *spec, const struct args *args,
		struct farmem_backend_info *info)
{
	struct farmem_backend_add request = { .size_bytes = args->size,
					      .write_limit_bytes =
						      args->write_limit / PAGE_BYTES * PAGE_BYTES };
	const char *target;
	const struct backend_kind *kind = backend_parse_spec(spec, &target);

	if (!kind || backend_check(name, spec, args) || control_load())
		return -1;
	backend_sweep();
	if (look_up(name, info))
		return check_same(info, spec, kind, args) ?: turn_on(info);
	/* Only now, since a command that repeats an earlier one may leave out the key. */
	if (backend_check_spec(spec, args))
		return -1;
	if (args->write_limit && control_is_version_1())
		return control_fail_too_old("--write-limit");

	snprintf(request.name, sizeof(request.name), "%s", name);
	snprintf(request.spec, sizeof(request.spec), "%s", spec);
	if (check_room(kind) || kind->create(target, args, &request) || backend_find(name, info))
		return -1;
	if (!turn_on(info))
		return 0;
	forget(info);
	return -1;
}

int backend_ensure(const char *name, bool *made)
{
	static const struct args defaults;
	struct farmem_backend_info info;

	*made = !strcmp(name, DEFAULT_BACKEND) && !look_up(name, &info);
	if (*made)
		return backend_add(name, zram_backend.name, &defaults, &info);
	backend_sweep();
	return backend_find(name, &info) ?: turn_on(&info);
}

int backend_add_command(const struct args *args)
{
	struct farmem_backend_info info;

	if (backend_add(args->words[0], args->words[1], args, &info) ||
	    backend_find(args->words[0], &info))
		return -1;
	return report_line(backend_describe(&info), "%s: %s on %s", info.name,
			   size_text(info.size_bytes), info.spec);
}

/* swapoff gives up for good on a page that it cannot read. */
static int check_reachable(const char *name)
{
	json_auto_t *figures = NULL;
	struct farmem_backend_info info;
	uint64_t pages;

	if (!look_up(name, &info) || !info.used_bytes)
		return 0;
	if (check_unattached(name))
		return -1;
	health_probe(&info);
	figures = backend_describe(&info);
	pages = get_number(figures, "unreachable_pages");
	if (!pages)
		return 0;
	return fail("the backend '%s' has %s on %s, so it stays; bring %s back, or give up those "
		    "pages with --force",
		    name, size_text(pages * PAGE_BYTES),
		    farmem_store_is_pool(info.kind) ? "servers that are down" :
						      "a device that does not answer",
		    farmem_store_is_pool(info.kind) ? "them" : "it");
}

int backend_remove_reachable(const char *name)
{
	return check_reachable(name) ?: backend_remove(name);
}

int backend_remove_command(const struct args *args)
{
	const char *name = args->words[0];

	pins_sweep();
	if (args->given & OPTION(FORCE) ? backend_remove(name) : backend_remove_reachable(name))
		return -1;
	return report_line(json_pack("{so}", "name", json_text(name)), "%s: removed", name);
}
