// SPDX-License-Identifier: GPL-2.0
#include "loader/base/lock.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/file.h>
#include <sys/stat.h>

#include "loader/base/report.h"

#define LOCK_PATH RUN_DIR "/lock"

static int lock_fd = -1;

int lock_take(void)
{
	int err;

	/* Private, or any user could hold the lock for ever. */
	if (!mkdir(RUN_DIR, 0700) || errno == EEXIST)
		lock_fd = open(LOCK_PATH, O_RDWR | O_CREAT | O_CLOEXEC | O_NOFOLLOW, 0600);
	if (lock_fd < 0)
		exit_if_exhausted(LOCK_PATH);
	if (lock_fd < 0 && errno == EACCES)
		return fail("the capability CAP_DAC_OVERRIDE is missing, to open " LOCK_PATH
			    "; run this as root");
	if (lock_fd < 0)
		return fail("cannot open " LOCK_PATH ": %m; /run must be writable");

	progress_begin("Waiting for another farmemctl", NULL, NULL);
	err = flock(lock_fd, LOCK_EX);
	progress_end();
	return err ? fail("cannot lock " LOCK_PATH ": %m") : 0;
}

void lock_release(void)
{
	close_descriptor(&lock_fd);
	lock_fd = -1;
}
