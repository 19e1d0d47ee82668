// SPDX-License-Identifier: GPL-2.0
#include "loader/base/file.h"

#include <errno.h>
#include <fcntl.h>
#include <libgen.h>
#include <limits.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/xattr.h>

#include "loader/base/report.h"

int file_check_links(const char *path)
{
	char *part __free = format_text("%s", path);
	char target[PATH_MAX];

	while (*part && faccessat(AT_FDCWD, part, F_OK, AT_EACCESS) && errno == ENOENT) {
		ssize_t len = readlink(part, target, sizeof(target));

		if (len >= 0)
			return fail("%s is a link to %.*s, which is missing; restore or mount that",
				    part, (int)len, target);
		*(strrchr(part, '/') ?: part) = '\0';
	}
	return 0;
}

static char *follow_links(const char *path)
{
	return realpath(path, NULL) ?: format_text("%s", path);
}

int file_check_writable(const char *path)
{
	char *target __free = follow_links(path);

	if ((faccessat(AT_FDCWD, target, W_OK, AT_EACCESS) && errno != ENOENT) ||
	    faccessat(AT_FDCWD, dirname(target), W_OK, AT_EACCESS))
		return fail("cannot write %s: %m; make it and its directory writable", path);
	return 0;
}

static int write_synced(int fd, const char *text)
{
	ssize_t len = (ssize_t)strlen(text);

	errno = ENOSPC; /* what a short write means */
	return write(fd, text, len) != len || fsync(fd) ? -1 : 0;
}

/*
 * Gives the draft the owner, group and mode of @target. Returns false if it would still differ:
 * it can have neither the other hard links nor, without CAP_CHOWN, another owner. Extended
 * attributes include ACLs and security labels, and the draft may have inherited some.
 */
static bool imitate(int draft, const char *target)
{
	struct stat st;

	if (stat(target, &st))
		return errno == ENOENT && !fchmod(draft, 0644);
	return st.st_nlink == 1 && listxattr(target, NULL, 0) <= 0 &&
	       flistxattr(draft, NULL, 0) <= 0 && !fchown(draft, st.st_uid, st.st_gid) &&
	       !fchmod(draft, st.st_mode & ALLPERMS);
}

/* Blank lines cover the end of a longer old text, so the file is valid before it is cut. */
static int overwrite(const char *target, const char *text)
{
	int fd __close = open(target, O_WRONLY | O_CLOEXEC);
	off_t len = (off_t)strlen(text);
	char *padded __free = NULL;
	struct stat st;

	if (fd < 0 || fstat(fd, &st))
		return -1;
	padded = format_text("%-*s", (int)st.st_size, text);
	memset(padded + len, '\n', strlen(padded) - len);
	/* So that a full disk is met before the old text is touched. */
	if (fallocate(fd, FALLOC_FL_KEEP_SIZE, 0, len) && errno != EOPNOTSUPP)
		return -1;
	return write_synced(fd, padded) ?: ftruncate(fd, len);
}

/* Where it cannot be renamed, the draft still keeps a whole copy in case the power fails. */
static int replace_through(const char *draft, const char *target, const char *text)
{
	int fd __close = open(draft, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600);
	bool alike = fd >= 0 && imitate(fd, target);

	if (fd < 0 || write_synced(fd, text))
		return -1;
	if (!alike)
		return overwrite(target, text);
	if (!rename(draft, target))
		return 0;
	return errno == EBUSY ? overwrite(target, text) : -1; /* EBUSY: it is a bind mount */
}

int file_replace(const char *path, const char *text)
{
	char *target __free = follow_links(path);
	char *draft __free = format_text("%s.farmemctl-new", target);
	int err;

	unlink(draft);
	err = replace_through(draft, target, text) ? fail("cannot write %s: %m", path) : 0;
	unlink(draft);
	return err;
}
