// SPDX-License-Identifier: GPL-2.0
/* Reading, checking and rewriting configuration files. */
#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <sys/stat.h>

#include "backend.h"
#include "backend/address.h"
#include "commands.h"
#include "config.h"
#include "ini.h"
#include "policy.h"
#include "rdma.h"
#include "report.h"
#include "text.h"
#include "unit.h"

#define MAX_FILE_BYTES (1 << 20)

static char *read_decoded(FILE *file)
{
	char *bytes __free = allocated(malloc(MAX_FILE_BYTES + 1));
	size_t size = fread(bytes, 1, MAX_FILE_BYTES + 1, file);

	if (ferror(file))
		record_failure(EXIT_FAILED, "%m");
	else if (size > MAX_FILE_BYTES)
		record_failure(EXIT_FAILED, "it is larger than %s", size_text(MAX_FILE_BYTES));
	else
		return ini_decode(bytes, size);
	return NULL;
}

static char *read_text(const char *path, bool optional)
{
	FILE *file = fopen(path, "re");
	char *text = NULL;

	if (!file && optional && errno == ENOENT)
		return config_text(NULL);
	if (file) {
		text = read_decoded(file);
		fclose(file);
	} else {
		record_failure(EXIT_FAILED, "%m");
	}
	if (!text)
		record_failure(EXIT_FAILED, "cannot read %s: %s", path, failure());
	return text;
}

json_t *config_read(const char *path, bool optional)
{
	char *text __free = read_text(path, optional);

	return text ? config_parse(text, path) : NULL;
}

static int check_attachment(const json_t *config, const json_t *section)
{
	const json_t *first = unit_section(config, get_text(section, "name"));
	char *undeclared __free = config_undeclared(config, get_text(section, "backend"));
	struct policy policy;
	struct args args;
	int err;

	if (first != section)
		return fail("%s is another name of %s, on line %llu; keep one section for it",
			    get_text(section, "name"), get_text(first, "name"),
			    get_number(first, "line"));
	section_args(section, &args);
	if (undeclared)
		return fail("the backend '%s' is not declared; add a section [backend %s]",
			    undeclared, undeclared);
	err = policy_open(args.policy ?: DEFAULT_POLICY, &policy) ?:
		      params_apply(&policy.params, &args.settings, policy.name);
	policy_close(&policy);
	return err;
}

/* Names are not resolved: the network may come up later. */
static int check_servers(const char *servers, unsigned int copies)
{
	char *list __free = format_text("%s", servers);
	unsigned int count = 0;

	for (char *rest = list; rest; count++) {
		const char *server = strsep(&rest, ",");
		struct address address;
		const char *problem = address_parse(server, &address);

		if (problem)
			return fail("bad server '%s': %s; write %s", server, problem,
				    rdma_backend.syntax);
	}
	if (count > FARMEM_RDMA_MAX_SERVERS)
		return fail("a backend has at most %d servers; make a second one",
			    FARMEM_RDMA_MAX_SERVERS);
	if (copies > count)
		return fail("%u copies need as many servers, and the spec names %u; add some, or "
			    "lower copies",
			    copies, count);
	return 0;
}

/* What the text alone rules out is found now, and not at the next boot. */
static int check_backend(const json_t *section)
{
	const char *spec = get_text(section, "spec"), *target;
	const struct backend_kind *kind = backend_parse_spec(spec, &target);
	struct args args;
	uint64_t node;

	if (kind == &block_backend && *target != '/')
		return fail("bad spec '%s'; give the device's whole path, from /dev", spec);
	if (kind == &node_backend && !parse_number(target, &node))
		return fail("bad spec '%s'; write node:N, with its number", spec);
	if (kind != &rdma_backend)
		return 0;
	if (strncmp(target, "//", 2) != 0)
		return fail("bad spec '%s'; write %s", spec, kind->syntax);
	section_args(section, &args);
	if (check_servers(target + 2, args.copies))
		return -1;
	return args.key ? 0 : fail("the backend has no key; add key = FILE, the one farmemd has");
}

json_t *config_read_checked(const char *path, bool optional)
{
	json_auto_t *config = config_read(path, optional);
	json_t *section;
	size_t i;

	json_array_foreach(config, i, section) {
		if (!(section_is_backend(section) ? check_backend(section) :
						    check_attachment(config, section)))
			continue;
		record_failure(EXIT_FAILED, "%s:%llu: %s", path, get_number(section, "line"),
			       failure());
		return NULL;
	}
	return json_incref(config);
}

static int fill(int fd, const char *text, const char *model)
{
	struct stat st = { .st_mode = 0644, .st_uid = geteuid(), .st_gid = getegid() };
	ssize_t len = (ssize_t)strlen(text);

	if (stat(model, &st) && errno != ENOENT)
		return -1;
	/* Without CAP_CHOWN the file becomes the caller's, which does no harm. */
	if (fchmod(fd, st.st_mode & ACCESSPERMS) ||
	    (fchown(fd, st.st_uid, st.st_gid) && errno != EPERM))
		return -1;
	errno = ENOSPC; /* what a short write means */
	return write(fd, text, len) != len || fsync(fd) ? -1 : 0;
}

/* Under the lock, so the name of the draft is ours. */
static int write_whole(const char *path, const char *text)
{
	char *target __free = realpath(path, NULL) ?: format_text("%s", path);
	char *draft __free = format_text("%s.farmemctl-new", target);
	int fd __close = open(draft, O_WRONLY | O_CREAT | O_TRUNC | O_NOFOLLOW | O_CLOEXEC, 0600);

	if (fd >= 0 && !fill(fd, text, target) && !rename(draft, target))
		return 0;
	record_failure(EXIT_FAILED, "cannot write %s: %m", path);
	unlink(draft);
	return -1;
}

int config_write(const char *path, const json_t *config)
{
	char *text __free = config_text(config);

	return write_whole(path, text);
}

static bool is_comment(const char *text)
{
	char *copy __free = format_text("%s", text);
	struct ini_line line;

	return !ini_split(copy, &line) && !line.word && *ini_trim(copy);
}

int config_replace(const char *path, const json_t *old_section, const json_t *new_section)
{
	unsigned long long first = get_number(old_section, "line");
	unsigned long long last = get_number(old_section, "last_line");
	char *lines __free = new_section ? section_text(new_section) : format_text("%s", "");
	char *text __free = read_text(path, true);
	char *edited __free = format_text("%s", "");
	char *rest = text;

	if (!text)
		return -1;
	for (unsigned int number = 1; rest && *rest; number++) {
		const char *line = strsep(&rest, "\n");

		if (number == first)
			text_append(&edited, "%s", lines);
		else if (number < first || number > last || is_comment(line))
			text_append(&edited, "%s\n", line);
	}
	if (!old_section)
		text_append(&edited, "%s%s", ends_with(edited, "\n\n") ? "" : "\n", lines);
	return write_whole(path, edited);
}

static void print_config(const json_t *result)
{
	char *text __free = config_text(json_object_get(result, "sections"));

	fputs(text, stdout);
}

int config_command(const struct args *args)
{
	json_t *config = config_read_checked(args->words[0] ?: CONFIG_PATH, !args->words[0]);

	if (!config)
		return -1;
	return report(json_pack("{si,so}", "format", CONFIG_FORMAT, "sections", config),
		      print_config);
}
