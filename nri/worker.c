// SPDX-License-Identifier: GPL-2.0
#include "nri/worker.h"

#include <fcntl.h>
#include <string.h>
#include <sys/param.h>
#include <sys/pidfd.h>
#include <sys/wait.h>

#include "loader/attach/attach.h"
#include "loader/attach/follow.h"
#include "loader/attach/marks.h"
#include "loader/base/file.h"
#include "loader/base/report.h"
#include "loader/config/config.h"
#include "loader/monitor/status.h"
#include "loader/system/cgroup.h"
#include "loader/system/control.h"
#include "loader/system/memcg.h"
#include "loader/system/pod.h"
#include "loader/system/pressure.h"
#include "nri/pods.h"

/* A failure is tried again after 1 s, then 2 s, and so on up to 256 s. */
#define MAX_DOUBLINGS 8
#define MAX_RECORD_BYTES 16384

static bool has_record(const char *record, const char *text)
{
	char found[MAX_RECORD_BYTES];

	return read_whole("", record, found, sizeof(found)) && !strcmp(found, text);
}

static void report_attached(const struct pod *pod)
{
	struct farmem_status status;
	char *target __free = NULL;

	if (!control_find_attachment(pod->id, 0, &status))
		return;
	target = pressure_text(status.pressure_target_ppm);
	note("%s: attached, with policy %s, backend %s, local %s, pressure %s", pod->title,
	     status_policy(&status), status.backend, size_text(status.local_limit_bytes), target);
}

/* A pod that has its settings is left alone, so its policy keeps what it has learnt. */
static int attach(const struct pod *pod, const char *record)
{
	json_auto_t *applied = config_read(APPLIED_PATH, false);
	char *wanted __free = section_text(pod->settings);
	const char *place = pod->cgroup + strlen(cgroup_root());
	bool attached = control_is_attached(pod->id);

	if (attached ? has_record(record, wanted) : mark_exists(pod->id, MARK_DETACHED))
		return 0;
	/* Without MARK_BEGUN, follow_cgroup() would leave an attached cgroup as it is. */
	if (!applied || file_replace(record, "") || (attached && mark_put(pod->id, MARK_BEGUN)) ||
	    follow_cgroup(applied, pod->settings, place) || file_replace(record, wanted))
		return -1;
	report_attached(pod);
	return 0;
}

static int detach(const struct pod *pod, const char *record)
{
	struct farmem_status status;

	if (control_find_attachment(pod->id, 0, &status)) {
		if (detach_cgroup(&status, false, NULL))
			return -1;
		note("%s: detached, as the configuration no longer offloads it", pod->title);
	}
	unlink(record);
	return 0;
}

static int work(const struct pod *pod, const char *record)
{
	/* If the parent dies, the runtime must see the socket close, and a successor get its turn. */
	closefrom(STDERR_FILENO + 1);
	if (!lock_take() && !control_open() && !(pod->settings ? attach : detach)(pod, record))
		return EXIT_SUCCESS;
	if (pod_is_gone(pod))
		return EXIT_SUCCESS;
	config_reword_failure();
	note("%s: not %s yet: %s", pod->title, pod->settings ? "attached" : "detached", failure());
	return EXIT_FAILED;
}

/* A pod that has changed meanwhile is due already. */
static void try_later(struct pod *pod)
{
	if (!pod || pod->due)
		return;
	pod->due = true;
	pod->retry_ms = now_ms() + (1000ULL << MIN(pod->failures, MAX_DOUBLINGS));
	pod->failures++;
}

static void start(struct worker *worker, struct pod *pod)
{
	char *record __free = pod_file(pod->id, RECORD_SUFFIX);
	pid_t child;

	pod->due = false;
	/* What somebody else has attached is not ours to detach. */
	if (!pod->settings && access(record, F_OK))
		return;
	child = fork();
	if (!child)
		_exit(work(pod, record));
	worker->pod_id = pod->id;
	worker->fd = child < 0 ? -1 : pidfd_open(child, 0);
	if (worker->fd >= 0)
		return;
	note("%s: cannot start a process for it: %m", pod->title);
	if (child > 0 && !kill(child, SIGKILL))
		waitpid(child, NULL, 0);
	try_later(pod);
}

static void collect(struct worker *worker)
{
	siginfo_t end = { 0 };

	if (!waitid(P_PIDFD, worker->fd, &end, WEXITED | WNOHANG) && !end.si_pid)
		return;
	close(worker->fd);
	worker->fd = -1;
	if (end.si_code != CLD_EXITED || end.si_status)
		try_later(pod_find(worker->pod_id));
}

void worker_advance(struct worker *worker)
{
	struct pod *pod;

	if (worker->fd >= 0)
		collect(worker);
	while (worker->fd < 0 && (pod = pods_next_due()))
		start(worker, pod);
}
