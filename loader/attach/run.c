// SPDX-License-Identifier: GPL-2.0
#include <errno.h>
#include <fcntl.h>
#include <fts.h>
#include <glob.h>
#include <poll.h>
#include <signal.h>
#include <string.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <sys/wait.h>

#include "loader/attach/attach.h"
#include "loader/base/lock.h"
#include "loader/base/report.h"
#include "loader/cli/commands.h"
#include "loader/monitor/status.h"
#include "loader/system/control.h"
#include "loader/system/host.h"
#include "loader/system/pins.h"
#include "loader/system/privilege.h"

#define TEARDOWN_MS 10000

/* As the shell has them. */
#define EXIT_CANNOT_EXECUTE 126
#define EXIT_NOT_FOUND 127
#define EXIT_SIGNAL 128

static const int passed_on[] = { SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2 };

/* With those that the command made below it. Fails if a process is left. */
static int remove_cgroup(const char *path)
{
	char *roots[] = { (char *)path, NULL };
	FTS *tree = allocated(fts_open(roots, FTS_PHYSICAL | FTS_NOCHDIR | FTS_NOSTAT, NULL));
	const FTSENT *entry;

	while ((entry = fts_read(tree)))
		if (entry->fts_info == FTS_DP)
			rmdir(entry->fts_path);
	fts_close(tree);
	return access(path, F_OK) ? 0 : -1;
}

/* Removes what runs that were killed left behind. A living one has a lock on its cgroup. */
static void sweep_cgroups(const char *root)
{
	char *pattern __free = format_text("%s/" RUN_CGROUP "[0-9]*", root);
	glob_t found;

	if (glob(pattern, 0, NULL, &found))
		return;
	for (size_t i = 0; i < found.gl_pathc; i++) {
		int dir __close = open(found.gl_pathv[i], O_RDONLY | O_DIRECTORY | O_CLOEXEC);
		int events __close = openat(dir, "cgroup.events", O_RDONLY | O_CLOEXEC);

		if (!flock(dir, LOCK_EX | LOCK_NB) && !cgroup_is_populated(events))
			remove_cgroup(found.gl_pathv[i]);
	}
	globfree(&found);
}

static int make_cgroup(struct cgroup *cgroup)
{
	sweep_cgroups(cgroup_root());
	/* The number is only a name: what an earlier process of our id ran may be running yet. */
	for (int number = getpid();; number++) {
		char *path __free = format_text("%s/" RUN_CGROUP "%d", cgroup_root(), number);

		if (!mkdir(path, 0755))
			return cgroup_open(path, cgroup) ?: flock(cgroup->fd, LOCK_SH);
		if (errno != EEXIST)
			return fail("cannot make the cgroup %s: %m", path);
	}
}

static int start_program(const struct cgroup *cgroup, char **program, const sigset_t *mask)
{
	int status = EXIT_FAILED;

	if (write_text(cgroup->fd, "cgroup.procs", "0")) {
		record_failure(EXIT_FAILED, "cannot enter %s: %m", cgroup->path);
	} else if (!privilege_renounce()) {
		sigprocmask(SIG_SETMASK, mask, NULL);
		execvp(program[0], program);
		status = errno == ENOENT ? EXIT_NOT_FOUND : EXIT_CANNOT_EXECUTE;
		record_failure(status, "cannot run '%s': %m", program[0]);
	}
	report_failure();
	fflush(stdout);
	return status;
}

static int wait_for_program(pid_t child, const sigset_t *signals)
{
	siginfo_t info;
	int status = 0;

	while (!waitpid(child, &status, WNOHANG)) {
		/* What the terminal sends has reached the program too. */
		if (sigwaitinfo(signals, &info) > 0 && info.si_signo != SIGCHLD &&
		    info.si_code != SI_KERNEL)
			kill(child, info.si_signo);
	}
	return WIFSIGNALED(status) ? EXIT_SIGNAL + WTERMSIG(status) : WEXITSTATUS(status);
}

/* The signals stay blocked, so that none cuts the clean-up short. */
static int run_program(const struct cgroup *cgroup, char **program)
{
	sigset_t signals, before;
	pid_t child;

	sigemptyset(&signals);
	sigaddset(&signals, SIGCHLD);
	for (size_t i = 0; i < ARRAY_SIZE(passed_on); i++)
		sigaddset(&signals, passed_on[i]);
	sigprocmask(SIG_BLOCK, &signals, &before);
	/* If it came to us ignored, the exit status would be lost. */
	signal(SIGCHLD, SIG_DFL);

	child = fork();
	if (child < 0)
		return fail("cannot start a process: %m");
	if (!child)
		_exit(start_program(cgroup, program, &before));
	return wait_for_program(child, &signals);
}

/* Standard output is the program's. */
static void print_summary(const struct cgroup *cgroup)
{
	struct farmem_status status;

	if (control_status(cgroup->id, 0, &status))
		return;
	if (json_output) {
		json_auto_t *summary = status_summarize(&status);

		json_dumpf(summary, stderr, 0);
		fputc('\n', stderr);
	} else if (verbose || isatty(STDERR_FILENO)) {
		note("policy %s, budget %s: %s evicted, %llu faults", status_policy(&status),
		     size_text(status.budget_bytes),
		     size_text(status.counters.evicted_pages * PAGE_BYTES), status.counters.faults);
	}
}

/* The program's children stay covered, and a process of ours removes the cgroup after them. */
static void remove_when_empty(const struct cgroup *cgroup, int events)
{
	struct pollfd change = { .fd = events, .events = POLLPRI };
	sigset_t none;

	if (fork())
		return;
	setsid();
	sigemptyset(&none);
	sigprocmask(SIG_SETMASK, &none, NULL);
	/* Nobody's pipe or mount must be kept busy. */
	change.fd = dup2(events, STDIN_FILENO);
	close_range(STDOUT_FILENO, ~0U, 0);
	if (chdir("/"))
		_exit(EXIT_FAILED);
	while (cgroup_is_populated(change.fd))
		poll(&change, 1, -1);
	_exit(remove_cgroup(cgroup->path) ? EXIT_FAILED : 0);
}

/* The module ends the attachment by itself, a moment after the cgroup is removed. */
static void clean_up(struct cgroup *cgroup)
{
	int events __close = openat(cgroup->fd, "cgroup.events", O_RDONLY | O_CLOEXEC);
	uint64_t deadline = now_ms() + TEARDOWN_MS;
	struct farmem_status status;

	cgroup_close(cgroup);
	if (cgroup_is_populated(events) || remove_cgroup(cgroup->path)) {
		remove_when_empty(cgroup, events);
		return;
	}
	while ((!control_status(cgroup->id, 0, &status) || pin_exists(cgroup->id, "")) &&
	       pause_until(deadline))
		;
}

int run_command(const struct args *args)
{
	struct cgroup cgroup;
	int status = -1;

	if (args->local.kind == SIZE_SHARE)
		return fail_usage("a share means nothing before the command has any memory; "
				  "give --local a size");
	if (host_check_kernel() || cgroup_check_root() || make_cgroup(&cgroup))
		return -1;
	if (!attach_cgroup(&cgroup, args->policy, args)) {
		lock_release();
		status = run_program(&cgroup, args->program);
		print_summary(&cgroup);
	}
	clean_up(&cgroup);
	return status;
}
