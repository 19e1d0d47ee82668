// SPDX-License-Identifier: GPL-2.0
#include <limits.h>
#include <poll.h>
#include <signal.h>
#include <sys/ioctl.h>
#include <sys/signalfd.h>
#include <termios.h>

#include "loader/base/report.h"
#include "loader/base/table.h"
#include "loader/base/text.h"
#include "loader/cli/commands.h"
#include "loader/monitor/status.h"
#include "loader/system/control.h"
#include "loader/system/pod.h"

/* The alternate screen, with long lines cut off and no cursor. */
#define ENTER_SCREEN "\033[?1049h\033[?7l\033[?25l"
#define LEAVE_SCREEN "\033[?25h\033[?7h\033[?1049l"
#define CLEAR_SCREEN "\033[H\033[J"
#define SPARE_LINES 4

struct frame {
	json_t *rows;
	uint64_t time_ms;
};

struct screen {
	bool live;
	int signals, keys; /* or -1 */
	struct termios before;
};

static const char *const rated[] = { "faults", "read_pages", "evicted_pages", "written_pages",
				     "prefetched_pages" };

static void add_rates(json_t *row, const struct frame *last, uint64_t time_ms)
{
	const json_t *before = NULL;
	json_t *candidate;
	size_t i;

	json_array_foreach(last->rows, i, candidate)
		if (get_number(candidate, "cgroup_id") == get_number(row, "cgroup_id"))
			before = candidate;
	for (i = 0; i < ARRAY_SIZE(rated); i++) {
		char *key __free = format_text("%s_per_second", rated[i]);
		uint64_t now = get_number(row, rated[i]), then = get_number(before, rated[i]);

		/* Counters start over when a cgroup is attached again. */
		if (before && now >= then && time_ms > last->time_ms)
			set_number(row, key, (now - then) * 1000 / (time_ms - last->time_ms));
		else
			json_object_set_new(row, key, json_null());
	}
}

static void insert_by_faults(json_t *rows, json_t *row)
{
	size_t place = json_array_size(rows);

	while (place && get_number(json_array_get(rows, place - 1), "faults_per_second") <
				get_number(row, "faults_per_second"))
		place--;
	json_array_insert_new(rows, place, row);
}

/* The device is closed between frames, so that watching does not hold the module. */
static int advance(struct frame *frame)
{
	struct frame next = { .time_ms = now_ms() };

	if (control_open())
		return -1;
	next.rows = json_array();
	for_each_attachment(status) {
		json_t *row = status_summarize(&status);

		add_rates(row, frame, next.time_ms);
		insert_by_faults(next.rows, row);
	}
	control_close();
	json_decref(frame->rows);
	*frame = next;
	return 0;
}

static void print_rows(const json_t *rows)
{
	static const struct column columns[] = {
		{ "NAMESPACE", "namespace" },
		{ "POD", "pod" },
		{ "CONTAINERS", "containers" },
		{ "SAVED", "saved_bytes" },
		{ "PRESSURE", "pressure_percent" },
		{ "TARGET", "pressure_target_percent" },
		{ "POLICY", "policy" },
		{ "BUDGET", "budget_bytes" },
		{ "LOCAL", "local_bytes" },
		{ "FAR", "far_bytes" },
		{ "WORKING SET", "working_set_bytes" },
		{ "FAULT/S", "faults_per_second" },
		{ "READ/S", "read_pages_per_second" },
		{ "EVICT/S", "evicted_pages_per_second" },
		{ "CGROUP", "cgroup" },
		{ 0 },
	};

	table_print(columns + (pod_is_named(rows, "pod") ? 0 : 3), rows, "No cgroup is attached.");
}

static void draw(const json_t *rows)
{
	json_auto_t *shown = json_array();
	uint64_t local = 0, far = 0;
	json_int_t saved = 0;
	struct winsize window = { 0 };
	json_t *row;
	size_t i;

	ioctl(STDOUT_FILENO, TIOCGWINSZ, &window);
	json_array_foreach(rows, i, row) {
		saved += json_integer_value(json_object_get(row, "saved_bytes"));
		local += get_number(row, "local_bytes");
		far += get_number(row, "far_bytes");
		if (!window.ws_row || i + SPARE_LINES < window.ws_row)
			json_array_append(shown, row);
	}
	printf(CLEAR_SCREEN "farmem: %s%s saved; %zu attached, %s local, %s far. q quits.\n\n",
	       saved < 0 ? "-" : "", size_text(llabs(saved)), i, size_text(local), size_text(far));
	print_rows(shown);
}

static void enter_screen(struct screen *screen)
{
	struct termios raw;
	sigset_t signals;

	/* Taken as input, so that the terminal is always put back. */
	sigemptyset(&signals);
	sigaddset(&signals, SIGINT);
	sigaddset(&signals, SIGTERM);
	sigaddset(&signals, SIGQUIT);
	sigaddset(&signals, SIGTSTP);
	sigprocmask(SIG_BLOCK, &signals, NULL);
	screen->signals = signalfd(-1, &signals, SFD_CLOEXEC);

	if (!tcgetattr(STDIN_FILENO, &screen->before)) {
		raw = screen->before;
		raw.c_lflag &= ~(ICANON | ECHO);
		tcsetattr(STDIN_FILENO, TCSANOW, &raw);
		screen->keys = STDIN_FILENO;
	}
	fputs(ENTER_SCREEN, stdout);
}

static void leave_screen(const struct screen *screen)
{
	fputs(LEAVE_SCREEN, stdout);
	if (screen->keys >= 0)
		tcsetattr(screen->keys, TCSANOW, &screen->before);
	close_descriptor(&screen->signals);
}

/* Returns false if it is time to quit. */
static bool wait_until(const struct screen *screen, uint64_t deadline_ms)
{
	struct pollfd inputs[] = { { screen->signals, POLLIN, 0 }, { screen->keys, POLLIN, 0 } };
	char key;

	if (fflush(stdout))
		return false;
	for (uint64_t now = now_ms(); now < deadline_ms; now = now_ms()) {
		if (poll(inputs, ARRAY_SIZE(inputs), (int)(deadline_ms - now)) <= 0)
			continue;
		if (inputs[0].revents || read(screen->keys, &key, 1) != 1 || key == 'q')
			return false;
	}
	return true;
}

static int watch(const struct screen *screen, const struct args *args)
{
	unsigned int count = args->count ?: screen->live ? UINT_MAX : 1;
	struct frame frame = { 0 };
	int err = advance(&frame);

	for (; !err && count; count--) {
		if (screen->live)
			draw(frame.rows);
		if (!wait_until(screen, frame.time_ms + args->interval * 1000ULL))
			break;
		err = advance(&frame);
		if (!err && !screen->live)
			report(json_incref(frame.rows), print_rows);
	}
	json_decref(frame.rows);
	return err;
}

int top_command(const struct args *args)
{
	struct screen screen = {
		.live = !json_output && !args->count && isatty(STDOUT_FILENO),
		.signals = -1,
		.keys = -1,
	};
	int err;

	if (screen.live)
		enter_screen(&screen);
	err = watch(&screen, args);
	if (screen.live)
		leave_screen(&screen);
	return err;
}
