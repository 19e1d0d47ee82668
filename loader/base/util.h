/* SPDX-License-Identifier: GPL-2.0 */
#ifndef FARMEMCTL_UTIL_H
#define FARMEMCTL_UTIL_H

#include <signal.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>
#include <unistd.h>

#define PAGE_BYTES 4096ULL

#define ARRAY_SIZE(array) (sizeof(array) / sizeof((array)[0]))
#define __printf(string, first) __attribute__((format(printf, string, first)))
#define __unused __attribute__((unused))

/* For variables that are released when they go out of scope. */
#define __free __attribute__((cleanup(free_pointer)))
#define __close __attribute__((cleanup(close_descriptor)))

static inline void free_pointer(void *pointer)
{
	free(*(void **)pointer);
}

void close_descriptor(const int *fd);

/* max(@bytes - @by, 0), for figures that were not read at the same moment. */
static inline uint64_t less(uint64_t bytes, uint64_t by)
{
	return bytes > by ? bytes - by : 0;
}

/* Exits if @pointer is NULL. Any command may be cut short, so that is safe. */
void *allocated(void *pointer) __attribute__((returns_nonnull));
void *checked_malloc(size_t size);

/* The result is the caller's to free. */
__printf(1, 2) char *format_text(const char *format, ...) __attribute__((returns_nonnull));

/* Appends to text from format_text(). */
__printf(2, 3) void text_append(char **text, const char *format, ...);

/* Appends to a list with commas, which starts as NULL. */
void list_append(char **list, const char *item);

/* A decimal number and nothing else. */
bool parse_number(const char *text, uint64_t *number);

#define MILLION 1000000ULL

/* Such as 2, 0.25 or .5, to six places. Returns the text after it, or NULL. */
const char *parse_millionths(const char *text, uint64_t *millionths);

/* yes, no, true, false, on, off, 1 or 0, in any case. */
bool parse_switch(const char *text, bool *on);

/*
 * For callers that would take a failed open or read of @path for a "no", and act on a wrong
 * picture. The first ends the command if errno says that descriptors or memory ran out. The
 * second ends it unless errno says that there is no such file. Any command may be cut short.
 */
void exit_if_exhausted(const char *path);
void exit_unless_absent(const char *path);

/* For sysfs, procfs and cgroup files. These return 0, or -1 with errno set, if not exhausted. */
int read_line(int dir, const char *name, char *line, size_t size);
int read_number(int dir, const char *name, uint64_t *number); /* "max" is UINT64_MAX */
int write_text(int dir, const char *name, const char *text);

/* Returns 0, or -1 with errno set. */
int write_all(int fd, const void *bytes, size_t size);

bool is_same_file(const char *path, const char *other);

/* Whether @word is in a list that is set apart by spaces. */
bool has_word(const char *list, const char *word);
bool ends_with(const char *text, const char *suffix);

/* For a command that Ctrl-C ends early, with its result. It waits for @signals instead. */
void block_stop_signals(sigset_t *signals);

uint64_t now_ms(void);

/* For polling: sleeps a moment, or returns false once @deadline_ms has passed. */
bool pause_until(uint64_t deadline_ms);

#endif
