// SPDX-License-Identifier: GPL-2.0
/* Reading and rewriting configuration files. */
#include <ctype.h>
#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <string.h>
#include <sys/stat.h>

#include "loader/base/file.h"
#include "loader/base/report.h"
#include "loader/base/text.h"
#include "loader/config/config.h"
#include "loader/config/ini.h"

#define MAX_FILE_BYTES (1 << 20)
#define WRITER_MS 2000
#define RESTORE "restore it, or to offload nothing write the line 'format = 1' in it"

/* A pipe that the user names is read, as in 'config /dev/stdin', unless nobody writes to it. */
static int check_type(int fd, bool may_be_pipe)
{
	struct pollfd input = { .fd = fd, .events = POLLIN };
	struct stat st;

	if (fstat(fd, &st))
		return fail("%m");
	if (S_ISREG(st.st_mode))
		return 0;
	if (S_ISDIR(st.st_mode) || !may_be_pipe)
		return fail("it is not a regular file; " RESTORE);
	poll(&input, 1, WRITER_MS);
	return fcntl(fd, F_SETFL, 0) ? fail("%m") : 0;
}

static ssize_t read_bytes(int fd, char *bytes)
{
	ssize_t size = 0, len;

	while ((len = read(fd, bytes + size, MAX_FILE_BYTES + 1 - size)) > 0)
		size += len;
	if (len < 0)
		return fail("%m");
	if (size > MAX_FILE_BYTES)
		return fail("it is larger than %s", size_text(MAX_FILE_BYTES));
	return size;
}

/* A crash or a full disk leaves such a file. To obey it would be to detach everything. */
static bool is_blank(const char *bytes, size_t size)
{
	for (size_t i = 0; i < size; i++)
		if (bytes[i] && !isspace((unsigned char)bytes[i]))
			return false;
	return true;
}

static bool is_null_device(int fd)
{
	struct stat st, null;

	return !fstat(fd, &st) && S_ISCHR(st.st_mode) && !stat("/dev/null", &null) &&
	       st.st_rdev == null.st_rdev;
}

static char *read_decoded(int fd, const char *path, bool is_drop_in)
{
	char *bytes __free = allocated(malloc(MAX_FILE_BYTES + 1));
	bool may_be_pipe = !is_drop_in && strcmp(path, CONFIG_PATH) != 0;
	bool is_masked = is_drop_in && is_null_device(fd);
	ssize_t size = is_masked ? 0 : check_type(fd, may_be_pipe) ?: read_bytes(fd, bytes);
	char *text;

	if (size < 0)
		return NULL;
	/* As with systemd, one is switched off by emptying it, or by a link to /dev/null. */
	if (is_drop_in)
		return ini_decode(bytes, size);
	text = ini_decode(bytes, is_blank(bytes, size) ? 0 : size);
	if (!text || !is_blank(text, strlen(text)))
		return text;
	free(text);
	record_failure(EXIT_FAILED, "it is empty; " RESTORE);
	return NULL;
}

/* Returns NULL after a fail() that leaves the file's name out. */
static char *read_present(const char *path, bool is_drop_in)
{
	int fd __close = open(path, O_RDONLY | O_CLOEXEC | O_NONBLOCK | O_NOCTTY);

	if (fd >= 0)
		return read_decoded(fd, path, is_drop_in);
	exit_if_exhausted(path);
	record_failure(EXIT_FAILED, "%m");
	file_check_links(path);
	return NULL;
}

/* Editors and package managers leave files that are hidden, or that end otherwise. */
static int has_drop_in_name(const struct dirent *entry)
{
	return entry->d_name[0] != '.' && ends_with(entry->d_name, ".conf");
}

static int by_bytes(const struct dirent **a, const struct dirent **b)
{
	return strcmp((*a)->d_name, (*b)->d_name);
}

/* The paths of the drop-ins, in the order of their reading. */
static json_t *list_drop_ins(const char *path)
{
	char *directory __free = format_text("%s.d", path);
	struct dirent **entries __free = NULL;
	int nr = scandir(directory, &entries, has_drop_in_name, by_bytes);
	json_t *paths;

	if (nr < 0 && errno != ENOENT && errno != ENAMETOOLONG) {
		record_failure(EXIT_FAILED, "cannot read %s: %m; make it a readable directory",
			       directory);
		return NULL;
	}
	if (nr < 0 && file_check_links(directory))
		return NULL;
	paths = json_array();
	for (int i = 0; i < nr; i++) {
		char *file __free = format_text("%s/%s", directory, entries[i]->d_name);

		json_array_append_new(paths, json_string_nocheck(file));
		free(entries[i]);
	}
	return paths;
}

static bool is_anything_applied(void)
{
	char *text __free = read_present(APPLIED_PATH, false);
	json_auto_t *applied = text ? config_parse(text, APPLIED_PATH) : NULL;

	return json_array_size(applied);
}

/* What stands in for an optional file that is missing. */
static char *read_absent(const char *path)
{
	json_auto_t *drop_ins = list_drop_ins(path);

	if (file_check_links(path))
		return NULL;
	if (json_array_size(drop_ins) || !is_anything_applied())
		return config_text(NULL);
	record_failure(EXIT_FAILED, "it is gone, but a configuration is in force; " RESTORE);
	return NULL;
}

static char *read_text(const char *path, bool optional, bool is_drop_in)
{
	bool absent = optional && faccessat(AT_FDCWD, path, F_OK, AT_EACCESS) && errno == ENOENT;
	char *text = absent ? read_absent(path) : read_present(path, is_drop_in);

	if (!text)
		record_failure(EXIT_FAILED, "cannot read %s: %s", path, failure());
	return text;
}

static int add_file(json_t *files, const char *path, bool optional, bool is_drop_in)
{
	char *text __free = read_text(path, optional, is_drop_in);

	return json_array_append_new(files, text ? config_parse(text, path) : NULL);
}

json_t *config_read_apart(const char *path, bool optional)
{
	json_auto_t *files = json_array();
	json_auto_t *drop_ins = add_file(files, path, optional, false) ? NULL : list_drop_ins(path);
	json_t *drop_in;
	size_t i;

	json_array_foreach(drop_ins, i, drop_in)
		if (add_file(files, json_string_value(drop_in), false, true))
			return NULL;
	return drop_ins ? json_incref(files) : NULL;
}

json_t *config_read(const char *path, bool optional)
{
	json_auto_t *files = config_read_apart(path, optional);
	json_auto_t *config = json_array();
	json_t *file;
	size_t i;

	json_array_foreach(files, i, file)
		if (config_merge(config, file))
			return NULL;
	return files ? json_incref(config) : NULL;
}

int config_write(const char *path, const json_t *config)
{
	char *text __free = config_text(config);

	if (strlen(text) > MAX_FILE_BYTES)
		return fail("the configuration is larger than %s in all; use patterns",
			    size_text(MAX_FILE_BYTES));
	return file_replace(path, text);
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
	char *text __free = read_text(path, !old_section, false);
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
	/* Without its last section the file may be blank, and would then be refused. */
	if (is_blank(edited, strlen(edited)))
		return config_write(path, NULL);
	return file_replace(path, edited);
}
