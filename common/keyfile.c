// SPDX-License-Identifier: GPL-2.0 OR MIT
#include "keyfile.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

/* Even 32 random hex digits have fewer only about once in 100 million keys. */
#define MIN_DISTINCT_BYTES 7

#define MAKE_ONE "; make one with: (umask 077; head -c 32 /dev/urandom > FILE)"

static bool is_repetitive(const struct keyfile *key)
{
	bool seen[UCHAR_MAX + 1] = { 0 };
	int distinct = 0;

	for (size_t i = 0; i < key->size; i++) {
		distinct += !seen[key->bytes[i]];
		seen[key->bytes[i]] = true;
	}
	return distinct < MIN_DISTINCT_BYTES;
}

/* systemd lets a unit's user in with an ACL, whose mask shows as the group's bits. */
static bool is_credential(const char *path)
{
	const char *directory = getenv("CREDENTIALS_DIRECTORY") ?: "";
	size_t len = strlen(directory);

	return len && !strncmp(path, directory, len) && strrchr(path, '/') == path + len;
}

static const char *read_checked(int fd, mode_t tolerated, struct keyfile *key)
{
	struct stat st;
	ssize_t size;

	if (fstat(fd, &st))
		return strerror(errno);
	if (!S_ISREG(st.st_mode))
		return "it is not a regular file" MAKE_ONE;
	if (st.st_mode & (S_IRWXG | S_IRWXO) & ~tolerated)
		return "others than its owner have access to it; mend that with chmod 600";
	if (st.st_size > KEYFILE_MAX_BYTES)
		return "it is longer than 4096 bytes" MAKE_ONE;

	size = read(fd, key->bytes, sizeof(key->bytes));
	if (size < 0)
		return strerror(errno);
	key->size = size;
	if (size < KEYFILE_MIN_BYTES)
		return "it is shorter than 32 bytes" MAKE_ONE;
	if (is_repetitive(key))
		return "its bytes are not random" MAKE_ONE;
	return NULL;
}

int keyfile_read(const char *path, struct keyfile *key, char error[KEYFILE_ERROR_LEN])
{
	/* Without O_NONBLOCK, a FIFO would hang here before it could be refused. */
	int fd = open(path, O_RDONLY | O_CLOEXEC | O_NONBLOCK | O_NOCTTY);
	const char *why;

	if (fd < 0) {
		why = errno == ENOENT ? "there is no such file" MAKE_ONE : strerror(errno);
	} else {
		why = read_checked(fd, is_credential(path) ? S_IRGRP : 0, key);
		close(fd);
	}
	if (!why)
		return 0;
	keyfile_wipe(key);
	snprintf(error, KEYFILE_ERROR_LEN, "cannot use the key file %.300s: %s", path, why);
	return -1;
}

void keyfile_wipe(struct keyfile *key)
{
	explicit_bzero(key, sizeof(*key));
}
