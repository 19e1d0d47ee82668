// SPDX-License-Identifier: GPL-2.0
/*
 * The follower waits for the cgroups that no unit's drop-in announces: those that patterns match.
 * It keeps nothing that a search of the tree would not tell it again, so it may die at any time.
 * While it waits it holds neither the lock nor the module.
 */
#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <spawn.h>
#include <string.h>
#include <sys/inotify.h>
#include <sys/param.h>
#include <sys/wait.h>

#include "loader/attach/apply.h"
#include "loader/attach/follow.h"
#include "loader/attach/marks.h"
#include "loader/base/report.h"
#include "loader/base/text.h"
#include "loader/config/config.h"
#include "loader/config/rules.h"
#include "loader/system/cgroup.h"
#include "loader/system/control.h"
#include "loader/system/tree.h"
#include "loader/system/unit.h"

#define TURN_PATH RUN_DIR "/follower"
#define NEVER UINT64_MAX

/* A new cgroup may be a moment short of its memory controller, or an hour of its backend. */
#define FIRST_DELAY_MS 100
#define LONGEST_DELAY_MS 30000
/* However many cgroups keep failing, their retries take one part in this many of the time. */
#define RETRY_SHARE 10
/* Without enough inotify watches, the tree is searched this often. */
#define SEARCH_MS 5000

struct follower {
	struct rules rules;
	struct tree_watch tree;
	int changes; /* an inotify descriptor for RUN_DIR */
	json_t *pending; /* by cgroup id: "path", "id", and after a failure "delay" and "due" */
	uint64_t retries_due_ms;
	uint64_t search_due_ms;
};

static bool visit(const char *path, void *context)
{
	struct follower *follower = context;
	bool wanted = rules_watch_for(&follower->rules, path) && rules_find(&follower->rules, path);
	uint64_t id = wanted ? cgroup_id_at(path) : 0;
	char *key __free = format_text("%llu", (unsigned long long)id);

	if (id && !json_object_get(follower->pending, key))
		json_object_set_new(follower->pending, key,
				    json_pack("{so,sI}", "path", json_string_nocheck(path), "id",
					      (json_int_t)id));
	return rules_watch_below(&follower->rules, path);
}

static void fall_back_on_searches(struct follower *follower)
{
	if (follower->search_due_ms == NEVER)
		note("%s; searching for cgroups every %d s meanwhile", failure(), SEARCH_MS / 1000);
	tree_watch_close(&follower->tree);
	follower->search_due_ms = now_ms() + SEARCH_MS;
}

static void search(struct follower *follower)
{
	if (tree_watch_open(&follower->tree))
		fall_back_on_searches(follower);
	else
		follower->search_due_ms = NEVER;
}

static bool config_has_changed(const struct follower *follower)
{
	char events[4096] __attribute__((aligned(__alignof__(struct inotify_event))));
	const struct inotify_event *event;
	bool changed = false;
	ssize_t size;

	while ((size = read(follower->changes, events, sizeof(events))) > 0) {
		for (ssize_t at = 0; at < size; at += (ssize_t)sizeof(*event) + event->len) {
			event = (const struct inotify_event *)(events + at);
			/* An overflow has no name. */
			changed |= !event->len || !strcmp(event->name, basename(APPLIED_PATH));
		}
	}
	return changed;
}

static int load_config(struct follower *follower)
{
	json_auto_t *applied =
		access(APPLIED_PATH, F_OK) ? json_array() : config_read(APPLIED_PATH, false);

	if (!applied)
		return -1;
	rules_free(&follower->rules);
	follower->rules = rules_make(applied);
	if (!rules_watch_any(&follower->rules))
		return fail_as(EXIT_NOT_ATTACHED,
			       "the configuration in force has no pattern to follow; after adding "
			       "one, run 'farmemctl apply'");
	json_object_clear(follower->pending);
	search(follower);
	return 0;
}

/* Only a cgroup's first failure is reported, and none of a cgroup that has gone. */
static int attach_entry(const struct follower *follower, const json_t *entry)
{
	const char *path = get_text(entry, "path");
	json_auto_t *steps = json_array();
	int err = follow_cgroup(follower->rules.config, rules_find(&follower->rules, path), path);

	if (err && (get_number(entry, "delay") || cgroup_id_at(path) != get_number(entry, "id")))
		return EXIT_FAILED;
	if (err)
		record_failure(EXIT_FAILED, "%s (it will be tried again)", failure());
	add_step(steps, path, err, "attached");
	return report_steps(steps);
}

/* In a child, so that neither an exit nor libbpf's memory stays with the follower. */
static bool attach_apart(const struct follower *follower, const json_t *entry)
{
	pid_t child = fork();
	int status;

	if (!child) {
		status = attach_entry(follower, entry);
		fflush(NULL);
		_exit(status);
	}
	return child > 0 && waitpid(child, &status, 0) == child && !status;
}

/* Returns whether the cgroup needs nothing more. */
static bool settle(const struct follower *follower, const json_t *entry)
{
	uint64_t id = get_number(entry, "id");

	return cgroup_id_at(get_text(entry, "path")) != id || mark_exists(id, MARK_DETACHED) ||
	       (!control_open() && follow_is_done(id)) || attach_apart(follower, entry);
}

static void try_entry(struct follower *follower, const char *key)
{
	json_t *entry = json_object_get(follower->pending, key);
	uint64_t delay = get_number(entry, "delay"), began = now_ms();
	bool settled = settle(follower, entry);

	control_close();
	if (settled) {
		json_object_del(follower->pending, key);
		return;
	}
	if (delay)
		follower->retries_due_ms = began + RETRY_SHARE * (now_ms() - began);
	delay = delay ? MIN(2 * delay, LONGEST_DELAY_MS) : FIRST_DELAY_MS;
	set_number(entry, "delay", delay);
	set_number(entry, "due", now_ms() + delay);
}

/* The key of the cgroup to try next, and when. New ones come first, in the order of their making. */
static const char *next_entry(const struct follower *follower, uint64_t *due_ms)
{
	const char *key, *next = NULL;
	json_t *entry;

	*due_ms = NEVER;
	json_object_foreach(follower->pending, key, entry) {
		if (get_number(entry, "due") < *due_ms) {
			*due_ms = get_number(entry, "due");
			next = key;
		}
		if (!*due_ms)
			return next;
	}
	*due_ms = MAX(*due_ms, follower->retries_due_ms);
	return next;
}

/* Returns when a cgroup is due or the configuration has changed, which both need the lock. */
static void await_work(struct follower *follower)
{
	for (;;) {
		struct pollfd fds[] = { { .fd = follower->changes, .events = POLLIN },
					{ .fd = follower->tree.fd, .events = POLLIN } };
		uint64_t due_ms, wake_ms;

		next_entry(follower, &due_ms);
		wake_ms = MIN(due_ms, follower->search_due_ms);
		poll(fds, ARRAY_SIZE(fds), wake_ms == NEVER ? -1 : (int)less(wake_ms, now_ms()));
		if (fds[1].revents && tree_watch_update(&follower->tree))
			fall_back_on_searches(follower);
		if (follower->search_due_ms <= now_ms())
			search(follower);
		if (fds[0].revents || due_ms <= now_ms())
			return;
	}
}

/* The lock is dropped after each cgroup, so that a thousand of them keep no command waiting. */
static int follow_all(struct follower *follower)
{
	int err = load_config(follower);

	while (!err) {
		uint64_t due_ms;
		const char *key = next_entry(follower, &due_ms);

		if (due_ms <= now_ms())
			try_entry(follower, key);
		lock_release();
		await_work(follower);
		err = lock_take() ?: config_has_changed(follower) ? load_config(follower) : 0;
	}
	return err;
}

/* One follower works at a time. A lock of fcntl(), unlike one of flock(), passes to no child. */
static int take_turn(int turn)
{
	struct flock whole = { .l_type = F_WRLCK };

	if (turn >= 0 && !fcntl(turn, F_SETLK, &whole))
		return 0;
	if (turn < 0 || errno != EAGAIN)
		return fail("cannot lock " TURN_PATH ": %m; /run must be writable");
	note("another follower is running; this one takes over when that ends");
	lock_release();
	return fcntl(turn, F_SETLKW, &whole) ? fail("cannot lock " TURN_PATH ": %m") : lock_take();
}

static int watch_config(int changes)
{
	if (changes < 0 ||
	    inotify_add_watch(changes, RUN_DIR, IN_MOVED_TO | IN_MODIFY | IN_DELETE) < 0)
		return fail("cannot watch " RUN_DIR ": %m; raise fs.inotify.max_user_instances and "
			    "max_user_watches");
	return 0;
}

int follower_run(void)
{
	int turn = open(TURN_PATH, O_RDWR | O_CREAT | O_CLOEXEC | O_NOFOLLOW, 0600);
	struct follower follower = {
		.tree = { .visit = visit, .context = &follower, .fd = -1 },
		.pending = json_object(),
		.search_due_ms = NEVER,
	};

	/* A log takes each write for a line. */
	setlinebuf(stdout);
	setlinebuf(stderr);
	signal(SIGCHLD, SIG_DFL);
	control_close();
	if (!take_turn(turn)) {
		follower.changes = inotify_init1(IN_CLOEXEC | IN_NONBLOCK);
		if (!watch_config(follower.changes))
			follow_all(&follower);
	}
	/* Before the lock goes, so that the next apply starts another. */
	close_descriptor(&turn);
	/* Not by way of main(), whose last look at the module would fail an rmmod after revert. */
	exit(report_failure());
}

bool follower_is_needed(void)
{
	json_auto_t *applied = access(APPLIED_PATH, F_OK) ? NULL : config_read(APPLIED_PATH, false);
	struct rules rules __rules = rules_make(applied);

	return rules_watch_any(&rules);
}

bool follower_is_running(void)
{
	int turn __close = open(TURN_PATH, O_RDONLY | O_CLOEXEC);
	struct flock whole = { .l_type = F_WRLCK };

	return turn >= 0 && !fcntl(turn, F_GETLK, &whole) && whole.l_type != F_UNLCK;
}

/* Without a manager to collect its messages, they go to the one log that every machine has. */
static int start_alone(void)
{
	char *program __free = realpath("/proc/self/exe", NULL);
	const char *log = access("/dev/kmsg", W_OK) ? "/dev/null" : "/dev/kmsg";
	char *argv[] = { "farmemctl", "follow", NULL };
	posix_spawn_file_actions_t files;
	posix_spawnattr_t attributes;
	sigset_t none;
	pid_t pid;
	int err;

	if (!program)
		return fail("cannot find farmemctl: %m; run 'farmemctl follow' yourself");
	sigemptyset(&none);
	posix_spawnattr_init(&attributes);
	posix_spawnattr_setsigmask(&attributes, &none);
	posix_spawnattr_setflags(&attributes, POSIX_SPAWN_SETSID | POSIX_SPAWN_SETSIGMASK);
	posix_spawn_file_actions_init(&files);
	posix_spawn_file_actions_addopen(&files, STDIN_FILENO, "/dev/null", O_RDONLY, 0);
	posix_spawn_file_actions_addopen(&files, STDOUT_FILENO, "/dev/null", O_WRONLY, 0);
	posix_spawn_file_actions_addopen(&files, STDERR_FILENO, log, O_WRONLY, 0);
	posix_spawn_file_actions_addclosefrom_np(&files, STDERR_FILENO + 1);
	posix_spawn_file_actions_addchdir_np(&files, "/");
	err = posix_spawn(&pid, program, &files, &attributes, argv, environ);
	posix_spawn_file_actions_destroy(&files);
	posix_spawnattr_destroy(&attributes);
	return err ? fail("cannot start it: %s; run 'farmemctl follow' yourself", strerror(err)) :
		     0;
}

int follower_start(void)
{
	if (follower_is_running())
		return 0;
	if (!systemd_is_running() || !unit_may_exist(FOLLOWER_UNIT))
		return start_alone();
	/* To systemd, one that has just given up its turn may still be running. */
	if (!systemctl("restart", FOLLOWER_UNIT))
		return fail("cannot start it; see 'systemctl status " FOLLOWER_UNIT "'");
	return 0;
}
