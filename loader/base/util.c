// SPDX-License-Identifier: GPL-2.0
#include "loader/base/util.h"

#include <ctype.h>
#include <errno.h>
#include <fcntl.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <time.h>

#include "loader/base/report.h"

#define POLL_US 10000

void close_descriptor(const int *fd)
{
	int saved = errno;

	if (*fd >= 0)
		close(*fd);
	errno = saved;
}

void *allocated(void *pointer)
{
	if (!pointer) {
		fprintf(stderr, "%s: out of memory\n", program_name);
		exit(EXIT_FAILURE);
	}
	return pointer;
}

void *checked_malloc(size_t size)
{
	return allocated(malloc(size));
}

__printf(1, 0) static char *format_values(const char *format, va_list values)
{
	char *text;

	return allocated(vasprintf(&text, format, values) < 0 ? NULL : text);
}

char *format_text(const char *format, ...)
{
	va_list values;
	char *text;

	va_start(values, format);
	text = format_values(format, values);
	va_end(values);
	return text;
}

void text_append(char **text, const char *format, ...)
{
	size_t len = strlen(*text);
	char *more __free = NULL;
	va_list values;

	va_start(values, format);
	more = format_values(format, values);
	va_end(values);
	*text = allocated(realloc(*text, len + strlen(more) + 1));
	memcpy(*text + len, more, strlen(more) + 1);
}

void list_append(char **list, const char *item)
{
	char *old = *list;

	*list = old ? format_text("%s, %s", old, item) : format_text("%s", item);
	free(old);
}

bool parse_number(const char *text, uint64_t *number)
{
	char *end;

	if (!isdigit((unsigned char)*text))
		return false;
	errno = 0;
	*number = strtoull(text, &end, 10);
	return !errno && !*end;
}

void exit_if_exhausted(const char *path)
{
	const char *remedy = errno == EMFILE ? "raise ulimit -n" :
			     errno == ENFILE ? "raise fs.file-max" :
					       "free some memory";

	if (errno != EMFILE && errno != ENFILE && errno != ENOMEM)
		return;
	record_failure(EXIT_FAILED, "cannot open %s: %m; %s", path, remedy);
	exit(report_failure());
}

void exit_unless_absent(const char *path)
{
	/* ENODEV is from a cgroup that is being removed. */
	if (errno == ENOENT || errno == ENOTDIR || errno == ENAMETOOLONG || errno == ELOOP ||
	    errno == ENODEV)
		return;
	exit_if_exhausted(path);
	record_failure(EXIT_FAILED, "cannot read %s: %m", path);
	exit(report_failure());
}

int read_line(int dir, const char *name, char *line, size_t size)
{
	int fd __close = openat(dir, name, O_RDONLY | O_CLOEXEC);
	ssize_t len = fd < 0 ? -1 : read(fd, line, size - 1);

	if (len < 0) {
		exit_if_exhausted(name);
		return -1;
	}
	line[len] = '\0';
	line[strcspn(line, "\n")] = '\0';
	return 0;
}

int read_number(int dir, const char *name, uint64_t *number)
{
	char line[32];

	if (read_line(dir, name, line, sizeof(line)))
		return -1;
	*number = UINT64_MAX;
	if (!strcmp(line, "max") || parse_number(line, number))
		return 0;
	errno = EINVAL;
	return -1;
}

int write_text(int dir, const char *name, const char *text)
{
	int fd __close = openat(dir, name, O_WRONLY | O_CLOEXEC);

	return fd < 0 || write(fd, text, strlen(text)) < 0 ? -1 : 0;
}

const char *parse_millionths(const char *text, uint64_t *millionths)
{
	size_t whole = strspn(text, "0123456789");
	size_t places = text[whole] == '.' ? strspn(text + whole + 1, "0123456789") : 0;
	uint64_t unit = MILLION;

	if (!(whole + places) || whole > 12 || places > 6)
		return NULL;
	for (*millionths = 0; whole; whole--)
		*millionths = *millionths * 10 + (*text++ - '0') * MILLION;
	for (text += !!places; places; places--)
		*millionths += (*text++ - '0') * (unit /= 10);
	return text;
}

bool parse_switch(const char *text, bool *on)
{
	static const char *const words[] = { "false", "true", "no", "yes", "off", "on", "0", "1" };

	for (size_t i = 0; i < ARRAY_SIZE(words); i++) {
		*on = i % 2;
		if (!strcasecmp(text, words[i]))
			return true;
	}
	return false;
}

int write_all(int fd, const void *bytes, size_t size)
{
	for (size_t done = 0; done < size;) {
		ssize_t written = write(fd, (const char *)bytes + done, size - done);

		if (written < 0)
			return -1;
		done += written;
	}
	return 0;
}

bool is_same_file(const char *path, const char *other)
{
	struct stat a, b;

	return !stat(path, &a) && !stat(other, &b) && a.st_dev == b.st_dev && a.st_ino == b.st_ino;
}

bool has_word(const char *list, const char *word)
{
	while (*list) {
		size_t len = strcspn(list, " ");

		if (len == strlen(word) && !strncmp(list, word, len))
			return true;
		list += len + !!list[len];
	}
	return false;
}

bool ends_with(const char *text, const char *suffix)
{
	size_t len = strlen(text);

	return len >= strlen(suffix) && !strcmp(text + len - strlen(suffix), suffix);
}

void block_stop_signals(sigset_t *signals)
{
	sigemptyset(signals);
	sigaddset(signals, SIGINT);
	sigaddset(signals, SIGTERM);
	sigprocmask(SIG_BLOCK, signals, NULL);
}

uint64_t now_ms(void)
{
	struct timespec now;

	clock_gettime(CLOCK_MONOTONIC, &now);
	return now.tv_sec * 1000ULL + now.tv_nsec / 1000000;
}

bool pause_until(uint64_t deadline_ms)
{
	if (now_ms() >= deadline_ms)
		return false;
	usleep(POLL_US);
	return true;
}
