// SPDX-License-Identifier: GPL-2.0
/* The supervisor: starts the workers, disturbs them, and prints the counts as JSON. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <time.h>

#include "model.h"

#define PAUSE_US 200000

static const char usage[] =
	"usage: model --cgroup DIRECTORY... --swap-command COMMAND... --disk DEVICE\n"
	"             --directory DIRECTORY [--seed N] [--processes N] [--threads N]\n"
	"             [--seconds N] [--quota N] [--deadline SECONDS]\n"
	"Runs for --seconds, and then until every operation has been exercised --quota times.\n"
	"It overwrites --disk and unplugs CPUs, so it runs only under tests/vm/run.\n";

struct options options = { .seed = 1, .processes = 3, .threads = 2, .quota = 3, .deadline = 600 };
struct board *board;

#define OPERATION_NAME(name, weight) #name,
const char *const operation_names[] = { WORKER_OPERATIONS(OPERATION_NAME)
						MACHINE_OPERATIONS(OPERATION_NAME) };

#define DISTURBANCE(name, weight) { OP_##name, op_##name },
static const struct disturbance {
	enum operation id;
	bool (*run)(uint64_t *random, const pid_t *pids);
} disturbances[] = { MACHINE_OPERATIONS(DISTURBANCE) };

static bool add_choice(struct choices *choices, const char *item)
{
	if (choices->count == MAX_CHOICES)
		return false;
	choices->items[choices->count++] = item;
	return true;
}

static bool set_number(unsigned long *number, const char *text)
{
	char *end;

	*number = strtoul(text, &end, 10);
	return end != text && !*end;
}

static bool set_option(const char *name, const char *value)
{
	const struct {
		const char *name;
		unsigned long *number;
	} numbers[] = {
		{ "--seed", &options.seed },	   { "--processes", &options.processes },
		{ "--threads", &options.threads }, { "--quota", &options.quota },
		{ "--seconds", &options.seconds }, { "--deadline", &options.deadline },
	};

	for (size_t i = 0; i < ARRAY_SIZE(numbers); i++)
		if (!strcmp(name, numbers[i].name))
			return set_number(numbers[i].number, value);
	if (!strcmp(name, "--cgroup"))
		return add_choice(&options.cgroups, value);
	if (!strcmp(name, "--swap-command"))
		return add_choice(&options.swap_commands, value);
	if (!strcmp(name, "--disk"))
		return (options.disk = value);
	return !strcmp(name, "--directory") && (options.directory = value);
}

static bool parse_options(int argc, char **argv)
{
	for (int i = 1; i < argc; i += 2)
		if (i + 1 == argc || !set_option(argv[i], argv[i + 1]))
			return false;
	return options.cgroups.count && options.swap_commands.count && options.disk &&
	       options.directory && options.processes && options.threads;
}

static void *map_shared(size_t bytes)
{
	void *base = mmap(NULL, bytes, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);

	must(base != MAP_FAILED);
	return base;
}

/* An operation that is short of its quota, or NULL. */
static const char *straggler(void)
{
	for (int id = 0; id < NR_OPERATIONS; id++)
		if (board->exercised[id] < options.quota)
			return operation_names[id];
	return NULL;
}

static void print_counts(void)
{
	printf("{\"checked_pages\": %lu, \"operations\": {", board->checked_pages);
	for (int id = 0; id < NR_OPERATIONS; id++)
		printf("%s\"%s\": {\"runs\": %lu, \"exercised\": %lu}", id ? ", " : "",
		       operation_names[id], board->runs[id], board->exercised[id]);
	puts("}}");
	fflush(stdout);
}

static void supervise(const pid_t *pids)
{
	uint64_t random = options.seed << 16;
	time_t end = time(NULL) + options.seconds;

	for (size_t turn = 0; time(NULL) < end || straggler(); turn++) {
		const struct disturbance *next = &disturbances[turn % ARRAY_SIZE(disturbances)];
		int status;

		usleep(below(&random, PAUSE_US));
		doing = "supervising";
		if (waitpid(-1, &status, WNOHANG))
			fail("a worker ended early, with status %#x", status);
		if (time(NULL) > end + (time_t)options.deadline) {
			print_counts();
			fail("%s was not exercised %lu times", straggler(), options.quota);
		}
		doing = operation_names[next->id];
		board->exercised[next->id] += next->run(&random, pids);
		board->runs[next->id]++;
	}
}

int main(int argc, char **argv)
{
	pid_t *pids;

	if (argc == 4 && !strcmp(argv[1], "--after-exec"))
		return check_after_exec(argv[2], argv[3]);
	if (!parse_options(argc, argv) || !getenv("FARMEM_GUEST")) {
		fputs(usage, stderr);
		return 2;
	}
	pids = calloc(options.processes, sizeof(*pids));
	must(pids);
	board = map_shared(sizeof(*board));
	memset(board, 0, sizeof(*board));
	/* Left untouched here, so that its pages are charged to the workers. */
	board->shared = map_shared(SHARED_PAGES * PAGE_BYTES);
	machine_prepare();

	for (size_t i = 0; i < options.processes; i++) {
		pids[i] = fork();
		must(pids[i] >= 0);
		if (!pids[i])
			worker_process(i);
	}
	supervise(pids);
	board->stop = true;
	doing = "stopping";
	for (size_t i = 0; i < options.processes; i++)
		reap(pids[i], 0);
	machine_restore();
	print_counts();
	free(pids);
	return 0;
}
