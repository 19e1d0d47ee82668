// SPDX-License-Identifier: GPL-2.0
/*
 * There are two kinds of obstacle. A closed way out, such as a full backend or a memory.swap.max
 * that is used up, always counts. Memory that is held back, as by memory.min or mlock(), counts
 * only if it keeps the cgroup over its budget or, with no budget, if it is most of the cgroup.
 */
#include "loader/monitor/obstacle.h"

#include <dirent.h>
#include <fcntl.h>
#include <string.h>
#include <sys/param.h>

#include "loader/backends/backend.h"
#include "loader/backends/health.h"
#include "loader/backends/tiers.h"
#include "loader/base/report.h"
#include "loader/system/cgroup.h"
#include "loader/system/control.h"
#include "loader/system/memcg.h"
#include "loader/system/nodes.h"

/* Linux charges memory and frees slots in batches, so smaller differences say nothing. */
#define SLACK (1ULL << 20)
#define SWAPPINESS "/proc/sys/vm/swappiness"
#define ADD_SWAP "give --backend a swap-like tier that has room"

/* Of a cgroup and all below it, in bytes. */
struct usage {
	uint64_t current;
	uint64_t swap_backed; /* private and shared memory that is not locked */
	uint64_t cache;
	uint64_t locked;
	uint64_t swap_cached;
	uint64_t unmapped_tmpfs; /* at least */
};

struct search {
	const char *attached; /* the attachment's own cgroup */
	int node; /* among the tiers, or -1 */
	bool needs_swap; /* no node can take the pages instead */
	uint64_t swap_room; /* on the swap-like tiers, and on the swap that they overflow to */
	uint64_t nested; /* the memory of attachments below, which have budgets of their own */
	struct obstacle closed; /* the last that was found, which is the outermost */
	struct obstacle holder; /* the one that holds most */
	uint64_t most_held, all_held;
};

/* These two take @cause over. */
static void note_closed(struct search *search, char *cause, const char *remedy)
{
	free(search->closed.cause);
	search->closed = (struct obstacle){ cause, remedy };
}

static void note_held(struct search *search, uint64_t bytes, char *cause, const char *remedy)
{
	search->all_held += bytes;
	if (bytes <= search->most_held) {
		free(cause);
		return;
	}
	free(search->holder.cause);
	search->holder = (struct obstacle){ cause, remedy };
	search->most_held = bytes;
}

/* All zeros for a cgroup that has gone, or has no memory controller of its own. */
static struct usage read_usage(const char *cgroup)
{
	char text[4096];

	read_whole(cgroup, "memory.stat", text, sizeof(text));
	return (struct usage){
		.current = memcg_figure(cgroup, "memory.current", 0),
		.swap_backed = figure_in(text, "active_anon") + figure_in(text, "inactive_anon"),
		.cache = figure_in(text, "active_file") + figure_in(text, "inactive_file"),
		.locked = figure_in(text, "unevictable"),
		.swap_cached = figure_in(text, "swapcached"),
		.unmapped_tmpfs = less(figure_in(text, "shmem"), figure_in(text, "file_mapped")),
	};
}

/* Returns how much of @movable the cgroup's memory.swap.max lets go. */
static uint64_t cap_by_swap_max(struct search *search, const char *cgroup, uint64_t movable)
{
	uint64_t max = memcg_figure(cgroup, "memory.swap.max", UINT64_MAX);
	const char *remedy = "raise it, as far pages count as swap (for a unit: MemorySwapMax=)";
	uint64_t room;
	char *cause;

	if (max == UINT64_MAX || !search->needs_swap)
		return movable;
	/* A page in the swap cache has its slot already. */
	room = less(max + read_usage(cgroup).swap_cached,
		    memcg_figure(cgroup, "memory.swap.current", 0));
	if (movable <= room)
		return movable;
	cause = format_text("%s/memory.swap.max is %s", cgroup, max ? size_text(max) : "0");
	if (room < SLACK)
		note_closed(search, cause, remedy);
	else
		note_held(search, movable - room, cause, remedy);
	return room;
}

static uint64_t cap_by_ancestors(struct search *search, const char *cgroup, uint64_t movable)
{
	char *path __free = format_text("%s", cgroup);

	while (cgroup_go_up(path))
		movable = cap_by_swap_max(search, path, movable);
	return movable;
}

/*
 * memory.low protects only the cgroups below the attached one. Linux's reclaim overrides it to meet
 * the budget, but has no way to a node, so it is an obstacle only if no swap takes pages.
 */
static uint64_t cap_by_protection(struct search *search, const char *cgroup, uint64_t current,
				  uint64_t movable)
{
	bool low_holds = !search->swap_room && strcmp(cgroup, search->attached) != 0;
	uint64_t low = low_holds ? memcg_figure(cgroup, "memory.low", 0) : 0;
	uint64_t min = memcg_figure(cgroup, "memory.min", 0);
	uint64_t protection = MAX(min, low);

	if (protection)
		note_held(search, MIN(protection, current),
			  format_text("%s/memory.%s is %s", cgroup, low > min ? "low" : "min",
				      protection == UINT64_MAX ? "max" : size_text(protection)),
			  low > min ? "lower it (for a unit: MemoryLow=), or " ADD_SWAP :
				      "lower it (for a unit: MemoryMin=)");
	return MIN(movable, less(current, protection));
}

/* No cgroup file counts pinned pages, so each process is asked. */
static uint64_t count_pinned(struct search *search, const char *cgroup)
{
	char *path __free = format_text("%s/cgroup.procs", cgroup);
	FILE *pids = fopen(path, "re");
	char pid[32], text[4096];
	uint64_t total = 0;

	if (!pids)
		return 0;
	while (fscanf(pids, "%31s", pid) == 1) {
		char *process __free = format_text("/proc/%s", pid);
		uint64_t pinned;

		read_whole(process, "status", text, sizeof(text));
		pinned = figure_in(text, "VmPin:") * 1024;
		if (pinned)
			note_held(search, pinned,
				  format_text("process %s has pinned memory (VmPin in %s/status)",
					      pid, process),
				  "pages that a device or io_uring may use cannot leave");
		total += pinned;
	}
	fclose(pids);
	return total;
}

static uint64_t search_subtree(struct search *search, const char *cgroup,
			       const struct usage *usage);

/* Returns how much of @usage->swap_backed could leave, by the limits of @cgroup and below. */
/* NOLINTNEXTLINE(misc-no-recursion): no deeper than a path is long */
static uint64_t search_cgroup(struct search *search, const char *cgroup, const struct usage *usage)
{
	uint64_t movable = less(usage->swap_backed, count_pinned(search, cgroup));
	uint64_t locked = usage->locked;
	DIR *dir = opendir(cgroup);
	const struct dirent *entry;

	while (dir && (entry = readdir(dir))) {
		char *child __free = format_text("%s/%s", cgroup, entry->d_name);
		struct usage below;

		if (entry->d_type != DT_DIR || has_word(". ..", entry->d_name))
			continue;
		below = read_usage(child);
		locked = less(locked, below.locked);
		if (control_is_attached(entry->d_ino))
			search->nested += below.current;
		else
			movable += search_subtree(search, child, &below);
		movable = less(movable, below.swap_backed);
	}
	if (dir)
		closedir(dir);
	if (locked)
		note_held(search, locked,
			  format_text("memory is locked (unevictable in %s/memory.stat)", cgroup),
			  "have the program lock less, or mount its tmpfs without noswap");
	movable = cap_by_protection(search, cgroup, usage->current, movable);
	return cap_by_swap_max(search, cgroup, movable);
}

/* search_cgroup(), but pages that a cpuset keeps off the node depend on swap alone. */
/* NOLINTNEXTLINE(misc-no-recursion): as above */
static uint64_t search_subtree(struct search *search, const char *cgroup, const struct usage *usage)
{
	char *cpuset __free = search->needs_swap ? NULL : node_barred_by(search->node, cgroup);
	uint64_t movable;

	if (!cpuset)
		return search_cgroup(search, cgroup, usage);
	search->needs_swap = true;
	movable = cap_by_ancestors(search, cgroup, search_cgroup(search, cgroup, usage));
	search->needs_swap = false;
	if (!search->swap_room && usage->swap_backed)
		note_closed(search,
			    format_text("%s/cpuset.mems excludes node %d", cpuset, search->node),
			    "add the node to it (for a unit: AllowedMemoryNodes=), or " ADD_SWAP);
	return MIN(movable, search->swap_room);
}

static uint64_t search_tree(struct search *search)
{
	const char *cgroup = search->attached;
	struct usage usage = read_usage(cgroup);
	uint64_t movable = search_subtree(search, cgroup, &usage);
	uint64_t swappiness;

	note_held(search, less(usage.current, usage.swap_backed + usage.cache + usage.locked),
		  format_text("the memory is the kernel's (kernel and sock in %s/memory.stat)",
			      cgroup),
		  "raise --local, as only private memory, shared memory and page cache can leave");
	if (!read_number(AT_FDCWD, SWAPPINESS, &swappiness) && !swappiness)
		note_held(search, usage.unmapped_tmpfs, format_text(SWAPPINESS " is 0"),
			  "raise it, or Linux keeps the tmpfs files that no process maps");
	return cap_by_ancestors(search, cgroup, movable);
}

static uint64_t room_on(const struct farmem_backend_info *info, const struct farmem_status *status)
{
	bool is_node = info->kind == FARMEM_STORE_NODE;

	return less(info->size_bytes + (is_node ? info->shadow_bytes : status->shadow_bytes),
		    info->used_bytes);
}

/* On the machine's own swap. Each line of the file is "PATH TYPE SIZE USED PRIORITY", in KiB. */
static uint64_t other_swap_room(void)
{
	FILE *swaps = fopen("/proc/swaps", "re");
	char line[4 * PATH_MAX];
	uint64_t room = 0;

	while (swaps && fgets(line, sizeof(line), swaps)) {
		char *figures = strchr(line, '\t');
		uint64_t total;

		if (!figures || !strncmp(line, FARMEM_CONTROL_PATH, strlen(FARMEM_CONTROL_PATH)))
			continue;
		total = strtoull(figures, &figures, 10);
		room += less(total, strtoull(figures, NULL, 10)) * 1024;
	}
	if (swaps)
		fclose(swaps);
	return room < SLACK ? 0 : room;
}

/* Returns the room on the attachment's backends. If they have none, @full says why. */
static uint64_t search_backends(struct search *search, const struct farmem_status *status,
				struct obstacle *full)
{
	/* Pages on a node still count against memory.high and memory.max. */
	bool at_linux_limit =
		status->budget_bytes < status->local_limit_bytes &&
		status->local_bytes + status->node_bytes + SLACK > status->budget_bytes;
	json_auto_t *names = backend_names(status->backend);
	/* A controller stops at the tiers. */
	bool overflows = status->overflow == FARMEM_OVERFLOW_ON && !*status->controller.name;
	bool open = false, has_swap = false;
	uint64_t room = 0, other_swap;
	json_t *name;
	size_t i;

	json_array_foreach(names, i, name) {
		struct farmem_backend_info info;

		if (backend_find(json_string_value(name), &info))
			continue;
		has_swap |= info.kind != FARMEM_STORE_NODE;
		free(full->cause);
		*full = (struct obstacle){ 0 };
		if (health_refuses_pages(&info)) {
			full->cause =
				format_text("the backend '%s' %s", info.name, health_reason(&info));
			full->remedy = health_remedy(&info);
		} else if (info.kind == FARMEM_STORE_NODE && at_linux_limit) {
			full->cause = format_text("pages on the backend '%s' still count against "
						  "memory.high and memory.max",
						  info.name);
			full->remedy =
				"give --backend a second tier, or set the budget with --local";
		} else {
			search->needs_swap &= info.kind != FARMEM_STORE_NODE;
			room += room_on(&info, status);
			if (info.kind != FARMEM_STORE_NODE)
				search->swap_room += room_on(&info, status);
			open = true;
		}
	}
	/* The evictors overflow from a swap-like tier, and never from a node alone. */
	other_swap = overflows && has_swap ? other_swap_room() : 0;
	if (open || other_swap) {
		free(full->cause);
		*full = (struct obstacle){ 0 };
	}
	search->swap_room += other_swap;
	return room + other_swap;
}

static void note_incompressible(struct search *search, const struct farmem_status *status)
{
	const struct farmem_sample *sample = &status->sample;
	uint64_t pages = 0;

	for (int i = 0; i < FARMEM_AGE_BUCKETS; i++)
		pages += status->ages.local_pages[i];
	if (sample->refused_weight && search->needs_swap)
		note_held(search, pages * sample->refused_weight / sample->weight * PAGE_BYTES,
			  format_text("the memory does not compress enough for the backend '%s'",
				      status->backend),
			  "add a tier that is not in RAM, as with --backend zram,disk");
}

static bool is_held_back(const struct search *search, const struct farmem_status *status)
{
	/* The budget itself gives way to memory.min. */
	uint64_t wanted = MIN(status->local_limit_bytes, status->budget_bytes);

	if (wanted == FARMEM_UNLIMITED)
		return search->most_held >
		       MAX((status->local_bytes + status->far_bytes) / 2, SLACK);
	return less(status->local_bytes, search->nested + SLACK) > wanted &&
	       search->all_held + SLACK > wanted;
}

uint64_t obstacle_find(const struct farmem_status *status, struct obstacle *obstacle)
{
	const char *root = cgroup_root();
	char *cgroup __free = format_text("%s%s", root ?: "", status->path);
	struct search search = { .attached = cgroup,
				 .node = tiers_node(status),
				 .needs_swap = true };
	struct obstacle full = { 0 };
	uint64_t room = search_backends(&search, status, &full);
	uint64_t movable = root ? search_tree(&search) : room;

	note_incompressible(&search, status);
	if (full.cause && search.needs_swap)
		note_closed(&search, full.cause, full.remedy);
	else
		free(full.cause);
	if (!search.closed.cause && is_held_back(&search, status))
		note_closed(&search, search.holder.cause, search.holder.remedy);
	else
		free(search.holder.cause);
	*obstacle = search.closed;
	return MIN(movable, room);
}
