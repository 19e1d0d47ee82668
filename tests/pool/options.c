// SPDX-License-Identifier: GPL-2.0
/* A seeded round of fuzzing for farmemd's command line. The parser exits, so it runs in a child. */
#include <assert.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#include <cmocka.h>

#include "backend/server.h"

#define ROUNDS 1000
#define MAX_CHANGES 3
#define REFUSED 2
#define COUNT(array) (sizeof(array) / sizeof((array)[0]))

static char *const usual[] = { "farmemd", "--listen", "192.0.2.1", "--size",   "1G",
			       "--key",	  "key",      "--quota",   "50%",      "--grace",
			       "60",	  "--queues", "8",	   "--status", "status" };

static char *const names[] = { "--tcp",	   "--tos", "--size", "--grace=", "--qu",
			       "--help=x", "--",    "-x",     "" };

static char *const values[] = { "",	   "0",		 "1",	 "-1",	 "193",
				"604801",  "4294967304", "1K",	 "100M", "2G",
				"2P",	   "16384P",	 "max",	 "0.1%", "101%",
				"[::1]:9", "a:65536",	 "%s%n", "\xff", "18446744073709551624" };

static unsigned int below(unsigned int limit)
{
	static unsigned short seed[3] = { 1, 2, 3 };

	return (unsigned long long)nrand48(seed) * limit >> 31;
}

static int make_line(char **words)
{
	unsigned int count = below(4) ? COUNT(usual) : 1 + below(COUNT(usual));

	memcpy(words, usual, sizeof(usual));
	for (unsigned int changes = 1 + below(MAX_CHANGES); changes; changes--) {
		unsigned int place = 1 + 2 * below(COUNT(usual) / 2);

		if (below(4))
			words[place + 1] = values[below(COUNT(values))];
		else
			words[place] = names[below(COUNT(names))];
	}
	words[count] = NULL;
	return (int)count;
}

static void parse_and_check(int count, char **words)
{
	struct options options = { 0 };

	options_parse(count, words, &options);
	assert(options.key_path && (options.listen.port || options.tcp.port));
	assert(options.quota && options.quota <= options.size && options.size < UINT64_MAX / 2);
	assert(!(options.size % WIRE_CHUNK_BYTES) && !(options.quota % WIRE_CHUNK_BYTES));
	assert(options.queues >= WIRE_MIN_QUEUES && options.queues <= WIRE_MAX_QUEUES);
	assert(options.grace_seconds && options.tos >= -1 && options.tos <= UINT8_MAX);
}

/* Returns whether the line was taken. If not, the reason must be one line. */
static bool check_line(int count, char **words)
{
	char said[4096] = "";
	int ends[2], status;
	pid_t child;

	assert_int_equal(pipe(ends), 0);
	fflush(NULL);
	child = fork();
	if (!child) {
		dup2(ends[1], STDERR_FILENO);
		parse_and_check(count, words);
		_exit(EXIT_SUCCESS);
	}
	close(ends[1]);
	assert_int_equal(waitpid(child, &status, 0), child);
	assert_true(read(ends[0], said, sizeof(said) - 1) >= 0);
	close(ends[0]);
	if (!status && !*said)
		return true;
	if (status != W_EXITCODE(REFUSED, 0) || strcspn(said, "\n") + 1 != strlen(said))
		fail_msg("status %#x: %s", status, said);
	return false;
}

/* The search for leaks at each child's exit would take most of the time. */
const char *__asan_default_options(void);

const char *__asan_default_options(void)
{
	return "detect_leaks=0";
}

static void a_line_is_taken_within_the_limits_or_refused(void **state)
{
	char *words[COUNT(usual) + 1];
	unsigned int taken = 0;

	(void)state;
	for (int round = 0; round < ROUNDS; round++)
		taken += check_line(make_line(words), words);
	assert_in_range(taken, ROUNDS / 10, ROUNDS - ROUNDS / 10);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(a_line_is_taken_within_the_limits_or_refused),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
