// SPDX-License-Identifier: GPL-2.0
/* farmemd's command line. */
#include <err.h>
#include <getopt.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "common/size.h"
#include "server.h"

#define EXIT_USAGE 2
#define DEFAULT_GRACE 600
#define MAX_GRACE (7 * 86400)
#define MAX_POOL (1ULL << 50)

enum {
	LISTEN,
	SIZE,
	KEY,
	QUOTA,
	GRACE,
	QUEUES,
	STATUS,
	TCP,
	PLUGINS,
	TOS,
	HELP,
	VERSION,
	NR_OPTIONS
};

static const struct {
	const char *name, *value, *help;
} rows[NR_OPTIONS] = {
	[LISTEN] = { "listen", "ADDRESS[:PORT]",
		     "an address of an RDMA device (default port 7476)" },
	[SIZE] = { "size", "SIZE", "memory to lend: a size, or a share of RAM such as 50%" },
	[KEY] = { "key", "FILE", "32 or more random bytes, which the clients have too" },
	[QUOTA] = { "quota", "SIZE", "most for one client: a size or a share (default all)" },
	[GRACE] = { "grace", "SECONDS",
		    "how long an absent client's memory is kept (default 600)" },
	[QUEUES] = { "queues", "N", "most data queues for one client (default 192)" },
	[STATUS] = { "status", "FILE", "keep the clients and their usage in FILE, as JSON" },
	[TCP] = { "tcp", "ADDRESS[:PORT]", "serve over TCP too, or alone without --listen" },
	[PLUGINS] = { "plugins", "DIRECTORY", "offer libfarmem the operation in each *.so there" },
	[TOS] = { "tos", "N", "traffic class of replies (default the client's)" },
	[HELP] = { "help", NULL, "show this help" },
	[VERSION] = { "version", NULL, "show the release and the protocol's version" },
};

static void print_help(void)
{
	puts("Usage: farmemd --listen ADDRESS[:PORT] --size SIZE --key FILE [OPTION]...\n"
	     "       farmemd --tcp ADDRESS[:PORT] --size SIZE --key FILE [OPTION]...\n\n"
	     "Lends memory to farmem's rdma and tcp backends, and to programs that use libfarmem.\n");
	for (int i = 0; i < NR_OPTIONS; i++)
		printf("  --%s %-*s %s\n", rows[i].name, 21 - (int)strlen(rows[i].name),
		       rows[i].value ?: "", rows[i].help);
	puts("\nSIGUSR1 logs the clients and their usage. SIGTERM and SIGINT stop the server if it\n"
	     "has no clients; SIGQUIT stops it regardless, and their pages here are lost.\n\n"
	     "Example:\n"
	     "  (umask 077; head -c 32 /dev/urandom >pool.key)\n"
	     "  farmemd --listen 192.0.2.1 --size 64G --key pool.key --quota 16G");
}

static void refuse_option(const char *word)
{
	fprintf(stderr, "farmemd: unknown option '%s'; choose from:", word);
	for (int i = 0; i < NR_OPTIONS; i++)
		fprintf(stderr, " --%s", rows[i].name);
	fputc('\n', stderr);
	exit(EXIT_USAGE);
}

static void collect(int argc, char **argv, const char *values[NR_OPTIONS])
{
	struct option table[NR_OPTIONS + 1] = { 0 };
	int found;

	for (int i = 0; i < NR_OPTIONS; i++)
		table[i] = (struct option){ rows[i].name, !!rows[i].value, NULL, i };
	while ((found = getopt_long(argc, argv, "+:h", table, NULL)) != -1) {
		if (found == 'h')
			found = HELP;
		if (found == ':')
			errx(EXIT_USAGE, "%s needs a value; see farmemd --help", argv[optind - 1]);
		if (found >= NR_OPTIONS)
			refuse_option(argv[optind - 1]);
		/* The service passes both, and its settings may leave either empty. */
		if ((found == LISTEN || found == TCP) && !*optarg)
			continue;
		if (values[found])
			errx(EXIT_USAGE, "--%s is given twice; leave one out", rows[found].name);
		values[found] = optarg ?: "";
	}
	if (optind < argc)
		refuse_option(argv[optind]);
}

static unsigned int parse_number(int option, const char *text, unsigned int min, unsigned int max)
{
	unsigned long number = strtoul(text, NULL, 10);

	if (!*text || text[strspn(text, "0123456789")] || number < min || number > max)
		errx(EXIT_USAGE, "bad --%s '%s'; give a whole number from %u to %u",
		     rows[option].name, text, min, max);
	return number;
}

static uint64_t parse_size(int option, const char *text, uint64_t whole)
{
	struct size size;
	const char *problem = size_parse(text, &size);
	uint64_t bytes;

	if (problem)
		errx(EXIT_USAGE, "bad --%s '%s': %s", rows[option].name, text, problem);
	bytes = size_resolve(&size, whole);
	if (bytes < WIRE_CHUNK_BYTES)
		errx(EXIT_USAGE, "--%s %s is too small; memory is lent in chunks of %s",
		     rows[option].name, size_text(bytes), size_text(WIRE_CHUNK_BYTES));
	return bytes - bytes % WIRE_CHUNK_BYTES;
}

static void parse_address(int option, const char *text, struct address *address)
{
	const char *problem = text ? address_parse(text, address) : NULL;

	if (problem)
		errx(EXIT_USAGE, "bad --%s '%s': %s", rows[option].name, text, problem);
}

static void interpret(const char *values[NR_OPTIONS], struct options *options)
{
	uint64_t ram = (uint64_t)sysconf(_SC_PHYS_PAGES) * sysconf(_SC_PAGESIZE);

	parse_address(LISTEN, values[LISTEN], &options->listen);
	parse_address(TCP, values[TCP], &options->tcp);
	options->size = parse_size(SIZE, values[SIZE], ram);
	if (options->size > MAX_POOL)
		errx(EXIT_USAGE, "--size %s is too large; this machine has %s", values[SIZE],
		     size_text(ram));
	options->quota = parse_size(QUOTA, values[QUOTA] ?: "max", options->size);
	if (options->quota > options->size)
		options->quota = options->size;
	options->grace_seconds =
		values[GRACE] ? parse_number(GRACE, values[GRACE], 1, MAX_GRACE) : DEFAULT_GRACE;
	options->queues = WIRE_MAX_QUEUES;
	if (values[QUEUES])
		options->queues =
			parse_number(QUEUES, values[QUEUES], WIRE_MIN_QUEUES, WIRE_MAX_QUEUES);
	options->tos = values[TOS] ? (int)parse_number(TOS, values[TOS], 0, UINT8_MAX) : -1;
	options->key_path = values[KEY];
	options->status_path = values[STATUS];
	options->plugins_path = values[PLUGINS];
}

void options_parse(int argc, char **argv, struct options *options)
{
	const char *values[NR_OPTIONS] = { 0 };

	collect(argc, argv, values);
	if (values[HELP])
		print_help();
	else if (values[VERSION])
		printf("farmemd %s, protocol %d\n", FARMEM_RELEASE, WIRE_NEWEST_VERSION);
	if (values[HELP] || values[VERSION])
		exit(EXIT_SUCCESS);

	for (int i = values[TCP] ? SIZE : LISTEN; i <= KEY; i++)
		if (!values[i])
			errx(EXIT_USAGE, "--%s %s is missing; see farmemd --help", rows[i].name,
			     rows[i].value);
	interpret(values, options);
}
