// SPDX-License-Identifier: GPL-2.0
/*
 * A log on tmpfs is memory of the server's cgroup that mlock() does not cover. Appending to it
 * needs its last page, which may be in the server's own pool. So a thread of its own writes such
 * a log, and may wait for the server, while the server never waits for it.
 */
#include <err.h>
#include <fcntl.h>
#include <linux/magic.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <sys/vfs.h>
#include <time.h>
#include <unistd.h>

#include "server.h"

#define EXIT_PATIENCE_SECONDS 2

static pthread_t writer;
static int file, queue[2];

static void *write_lines(void *unused)
{
	char text[4096];
	ssize_t length;

	(void)unused;
	/* A line that cannot be written is lost, as it would be without this thread. */
	while ((length = read(queue[0], text, sizeof(text))) > 0)
		(void)!write(file, text, length);
	return NULL;
}

static void finish_writing(void)
{
	struct timespec deadline = { .tv_sec = time(NULL) + EXIT_PATIENCE_SECONDS };

	dup2(file, STDERR_FILENO);
	pthread_timedjoin_np(writer, NULL, &deadline);
}

/* An overlay does not tell what its upper layer is on. */
static bool may_be_on_tmpfs(int fd)
{
	struct statfs fs;
	struct stat st;

	return !fstat(fd, &st) && S_ISREG(st.st_mode) && !fstatfs(fd, &fs) &&
	       (fs.f_type == TMPFS_MAGIC || fs.f_type == OVERLAYFS_SUPER_MAGIC);
}

void log_decouple(void)
{
	if (!may_be_on_tmpfs(STDERR_FILENO))
		return;
	file = fcntl(STDERR_FILENO, F_DUPFD_CLOEXEC, 0);
	if (file < 0 || pipe2(queue, O_CLOEXEC) || fcntl(queue[1], F_SETFL, O_NONBLOCK))
		err(EXIT_FAILURE, "cannot set up the log");
	if (!thread_start(&writer, STACK_BYTES, write_lines, NULL) ||
	    dup2(queue[1], STDERR_FILENO) < 0)
		err(EXIT_FAILURE, "cannot start the log's thread");
	close(queue[1]);
	atexit(finish_writing);
}
