// SPDX-License-Identifier: GPL-2.0
/*
 * farmemctl record. The module records for as long as our descriptor is open, so nothing is left to
 * undo however we end. A cgroup that no attachment covers is scanned by a survey meanwhile.
 */
#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <string.h>
#include <sys/param.h>
#include <time.h>

#include "loader/base/lock.h"
#include "loader/base/report.h"
#include "loader/base/text.h"
#include "loader/cli/commands.h"
#include "loader/system/cgroup.h"
#include "loader/system/control.h"
#include "loader/system/host.h"
#include "loader/trace/writer.h"

#define PAUSE_NS 50000000
/* A recorder that is killed loses no more than this. */
#define FLUSH_MS 1000

struct recorder {
	const struct cgroup *cgroup;
	const char *path;
	struct writer writer;
	char *events;
	struct farmem_recording_read module; /* what it last said */
	uint64_t began_ms;
	uint64_t counts[FARMEM_EVENT_MAPPING + 1]; /* by type */
	bool was_attached; /* at any time */
	bool is_surveying;
};

static uint64_t elapsed_ms(const struct recorder *recorder)
{
	return now_ms() - recorder->began_ms;
}

static uint64_t dropped(const struct recorder *recorder)
{
	return recorder->module.dropped_faults + recorder->module.dropped_others;
}

static int begin_recording(struct recorder *recorder)
{
	const struct cgroup *cgroup = recorder->cgroup;
	struct farmem_recording_begin request = { .cgroup_fd = cgroup->fd };
	int err;

	if (control_load())
		return -1;
	err = control_call(FARMEM_IOC_RECORDING_BEGIN, &request);
	recorder->began_ms = now_ms();
	if (err == -ENOTTY)
		return control_fail_too_old("recordings");
	if (err == -ENOSPC)
		return fail("%d recordings are running, which is the most; end one",
			    FARMEM_MAX_RECORDINGS);
	if (err == -EOPNOTSUPP)
		return fail("%s has no memory controller of its own; record a cgroup that has",
			    cgroup->name);
	return err ? fail("cannot record %s: %s", cgroup->name, strerror(-err)) : 0;
}

static int begin_survey(struct recorder *recorder)
{
	struct farmem_survey_request request = { .cgroup_fd = recorder->cgroup->fd };
	int err = control_call(FARMEM_IOC_SURVEY, &request);

	recorder->is_surveying = !err;
	if (err == -EBUSY)
		return fail(
			"%s is not attached, and the module is busy with a survey or a recording "
			"of another such cgroup; wait for that, or attach this one",
			recorder->cgroup->name);
	return err ? fail("cannot scan %s: %s", recorder->cgroup->name, strerror(-err)) : 0;
}

/* Takes the module's events. The cgroup may be detached at any moment, so this also follows that. */
static int fetch(struct recorder *recorder)
{
	struct farmem_recording_read *module = &recorder->module;
	int err;

	module->buffer = (uintptr_t)recorder->events;
	err = control_call(FARMEM_IOC_RECORDING_READ, module);
	if (err)
		return fail("the module did not give its events: %s", strerror(-err));
	recorder->was_attached |= module->flags & FARMEM_RECORDING_ATTACHED;
	if ((module->flags & FARMEM_RECORDING_UNSEEN) && !recorder->is_surveying)
		return begin_survey(recorder);
	return 0;
}

static int fail_to_write(const struct recorder *recorder)
{
	if (!recorder->writer.written_ns)
		return fail("cannot write %s: %m", recorder->path);
	return fail("cannot write %s: %m; it has the first %.1f s, which can be simulated",
		    recorder->path, (double)recorder->writer.written_ns / 1e9);
}

static int store(struct recorder *recorder, uint64_t newly_dropped)
{
	struct writer *writer = &recorder->writer;
	const struct farmem_event *event;

	for (size_t at = 0; at < recorder->module.size; at += event->size) {
		event = (const void *)(recorder->events + at);
		/* A later module may have more types. */
		if (event->type >= ARRAY_SIZE(recorder->counts))
			continue;
		recorder->counts[event->type]++;
		if (writer_add(writer, event))
			return -1;
	}
	if (!newly_dropped)
		return 0;
	return writer_add(writer, &(struct farmem_event){ .type = TRACE_DROPPED,
							  .time_ns = writer->added_ns,
							  .address = newly_dropped });
}

/* Begins with the events of the first fetch(). A signal ends it early, as the cgroup's end does. */
static int watch(struct recorder *recorder, const sigset_t *signals, unsigned int seconds)
{
	const struct timespec pause = { .tv_nsec = PAUSE_NS };
	uint64_t told = 0, flushed_ms = 0;
	bool is_last = false;

	for (;;) {
		if (store(recorder, dropped(recorder) - told))
			return fail_to_write(recorder);
		told = dropped(recorder);
		if (is_last)
			break;
		if (elapsed_ms(recorder) - flushed_ms >= FLUSH_MS) {
			flushed_ms = elapsed_ms(recorder);
			if (writer_flush(&recorder->writer))
				return fail_to_write(recorder);
		}
		is_last = sigtimedwait(signals, NULL, &pause) > 0 ||
			  elapsed_ms(recorder) >= seconds * 1000ULL ||
			  (recorder->module.flags & FARMEM_RECORDING_GONE);
		if (fetch(recorder)) {
			writer_flush(&recorder->writer);
			return -1;
		}
	}
	if (writer_end(&recorder->writer, elapsed_ms(recorder) * MILLION))
		return fail_to_write(recorder);
	return 0;
}

static int write_trace(struct recorder *recorder, unsigned int seconds)
{
	int fd = strcmp(recorder->path, "-") ?
			 open(recorder->path, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0666) :
			 dup(STDOUT_FILENO);
	sigset_t signals;
	int err;

	if (fd < 0)
		return fail_to_write(recorder);
	signal(SIGPIPE, SIG_IGN);
	signal(SIGXFSZ, SIG_IGN);
	block_stop_signals(&signals);
	progress_begin("Recording; Ctrl-C ends it early", NULL, NULL);
	err = writer_begin(&recorder->writer, fd) ? fail_to_write(recorder) :
						    watch(recorder, &signals, seconds);
	progress_end();
	writer_free(&recorder->writer);
	return close(fd) && !err ? fail_to_write(recorder) : err;
}

static double own_cpu_seconds(void)
{
	struct timespec time;

	clock_gettime(CLOCK_PROCESS_CPUTIME_ID, &time);
	return (double)time.tv_sec + (double)time.tv_nsec / 1e9;
}

static json_t *describe(const struct recorder *recorder, double own_seconds)
{
	json_t *result = json_object();

	set_text(result, "cgroup", recorder->cgroup->name);
	set_text(result, "file", recorder->path);
	json_object_set_new(result, "attached", json_boolean(recorder->was_attached));
	json_object_set_new(result, "seconds", json_real((double)recorder->writer.added_ns / 1e9));
	set_number(result, "file_bytes", recorder->writer.size);
	set_number(result, "faults", recorder->counts[FARMEM_EVENT_FAULT]);
	set_number(result, "prefetched_pages", recorder->counts[FARMEM_EVENT_PREFETCH]);
	set_number(result, "looks", recorder->counts[FARMEM_EVENT_LOOK]);
	set_number(result, "dropped_faults", recorder->module.dropped_faults);
	set_number(result, "dropped_events", dropped(recorder));
	json_object_set_new(result, "module_cpu_seconds",
			    json_real((double)recorder->module.cpu_ns / 1e9));
	json_object_set_new(result, "farmemctl_cpu_seconds", json_real(own_seconds));
	set_number(result, "buffer_bytes", FARMEM_RECORDING_BYTES);
	return result;
}

/* If the trace is on standard output, this goes to standard error. */
static void print_summary(const json_t *result)
{
	FILE *out = strcmp(get_text(result, "file"), "-") ? stdout : stderr;
	double seconds = json_real_value(json_object_get(result, "seconds"));
	double module = json_real_value(json_object_get(result, "module_cpu_seconds"));
	double own = json_real_value(json_object_get(result, "farmemctl_cpu_seconds"));
	char *cgroup __free = value_text("cgroup", json_object_get(result, "cgroup"));

	fprintf(out,
		"Recorded %.1f s of %s in %s: %llu faults, %llu prefetched pages, %llu looks.\n",
		seconds, cgroup, size_text(get_number(result, "file_bytes")),
		get_number(result, "faults"), get_number(result, "prefetched_pages"),
		get_number(result, "looks"));
	fprintf(out,
		"It cost %.1f%% of one CPU (%.3f s in the module, %.3f s in farmemctl), and a "
		"buffer of %s.\n",
		100 * (module + own) / MAX(seconds, 1e-3), module, own,
		size_text(get_number(result, "buffer_bytes")));
	if (get_number(result, "dropped_events"))
		fprintf(out,
			"It dropped %llu events, %llu of them faults; write to a faster disk, or "
			"give farmemctl more CPU.\n",
			get_number(result, "dropped_events"), get_number(result, "dropped_faults"));
	else
		fputs("It dropped nothing.\n", out);
	if (!get_number(result, "looks") && !get_number(result, "faults"))
		fputs("The cgroup had no memory to look at, so there is nothing to simulate.\n",
		      out);
	else if (!get_number(result, "faults"))
		fputs("No page was far, so the trace has what each scan found in use, but in no order. "
		      "For the order,\nrecord the cgroup while it is attached with a small --local.\n",
		      out);
}

/* The file is opened last, so that a recording that cannot begin leaves an older one alone. */
static int record_cgroup(const struct cgroup *cgroup, const struct args *args)
{
	struct recorder *recorder __free = allocated(calloc(1, sizeof(*recorder)));
	char *events __free = allocated(malloc(FARMEM_RECORDING_BYTES));
	double own_seconds;
	int err;

	recorder->cgroup = cgroup;
	recorder->path = args->words[1];
	recorder->events = events;
	if (begin_recording(recorder) || fetch(recorder))
		return -1;
	lock_release();
	own_seconds = own_cpu_seconds();
	err = write_trace(recorder, args->seconds);
	own_seconds = own_cpu_seconds() - own_seconds;
	control_close();
	if (lock_take())
		return -1;
	return err ?: report(describe(recorder, own_seconds), print_summary);
}

int record_command(const struct args *args)
{
	char release[FARMEM_NAME_LEN];
	bool was_loaded = control_release(release);
	struct cgroup cgroup;
	int err;

	if (!strcmp(args->words[1], "-") && (json_output || isatty(STDOUT_FILENO)))
		return fail_usage("a trace cannot share the output with %s; give a file",
				  json_output ? "JSON" : "a terminal");
	if (host_check_kernel() || cgroup_check_root() || cgroup_open(args->words[0], &cgroup))
		return -1;
	err = record_cgroup(&cgroup, args);
	cgroup_close(&cgroup);
	control_close();
	if (!was_loaded)
		control_unload();
	return err;
}
