// SPDX-License-Identifier: GPL-2.0
#include "loader/trace/input.h"

#include <fcntl.h>
#include <string.h>
#include <sys/param.h>
#include <sys/stat.h>

#include "loader/base/report.h"

static const char *temporary_directory(void)
{
	return getenv("TMPDIR") ?: "/tmp";
}

static int fail_to_copy(void)
{
	return fail("cannot keep a copy of it in %s: %m; give a file, or set TMPDIR",
		    temporary_directory());
}

int input_open(struct trace_input *input, const char *path)
{
	int fd =
		strcmp(path, "-") ? open(path, O_RDONLY | O_CLOEXEC | O_NOCTTY) : dup(STDIN_FILENO);
	char *copy __free = format_text("%s/farmemctl-XXXXXX", temporary_directory());
	struct stat st;

	*input = (struct trace_input){ .fd = fd, .pipe = -1 };
	if (fd < 0 || fstat(fd, &st))
		return fail("%m");
	if (S_ISDIR(st.st_mode))
		return fail("it is a directory");
	/* A file in /proc has no size, and standard input may have been read in part. */
	if (S_ISREG(st.st_mode) && st.st_size && !lseek(fd, 0, SEEK_CUR)) {
		input->size = st.st_size;
		return 0;
	}
	input->pipe = fd;
	input->fd = mkostemp(copy, O_CLOEXEC);
	return input->fd < 0 || unlink(copy) ? fail_to_copy() : 0;
}

void input_close(struct trace_input *input)
{
	close_descriptor(&input->fd);
	close_descriptor(&input->pipe);
}

static ssize_t read_pipe(struct trace_input *input, char *buffer, size_t size)
{
	ssize_t got = read(input->pipe, buffer, size);

	if (got < 0)
		return fail("%m");
	if (!got) {
		close(input->pipe);
		input->pipe = -1;
	}
	if (write_all(input->fd, buffer, got))
		return fail_to_copy();
	input->size += got;
	return got;
}

static ssize_t read_some(struct trace_input *input, char *buffer, size_t size)
{
	ssize_t got;

	if (input->offset == input->size)
		return input->pipe < 0 ? 0 : read_pipe(input, buffer, size);
	got = pread(input->fd, buffer, MIN(size, input->size - input->offset),
		    (off_t)input->offset);
	if (got < 0)
		return fail("%m");
	return got ?: fail("it has been cut short meanwhile");
}

ssize_t input_read(struct trace_input *input, void *buffer, size_t size)
{
	size_t done = 0;

	while (done < size) {
		ssize_t got = read_some(input, (char *)buffer + done, size - done);

		input->has_failed |= got < 0;
		if (got < 0)
			return -1;
		if (!got)
			break;
		done += got;
		input->offset += got;
	}
	return (ssize_t)done;
}
