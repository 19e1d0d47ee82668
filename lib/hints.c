// SPDX-License-Identifier: MIT
#include <fcntl.h>
#include <libfarmem/hints.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include "kernel/uapi/farmem_hints.h"
#include "util.h"

_Static_assert(FARMEM_ADVISE_NONE == FARMEM_MARK_NONE &&
		       FARMEM_ADVISE_STREAM == FARMEM_MARK_STREAM &&
		       FARMEM_ADVISE_KEEP == FARMEM_MARK_KEEP &&
		       FARMEM_ADVISE_COLD == FARMEM_MARK_COLD &&
		       FARMEM_ADVISE_SOON == FARMEM_MARK_SOON,
	       "advice is passed on as it is");

/* A container may have the device's node, and not be let at it. */
static bool means_no_module(int error)
{
	return error == ENOENT || error == ENODEV || error == ENXIO || error == EACCES ||
	       error == EPERM;
}

/* The device is not kept open, as that would keep the module from being unloaded. */
static int mark(const void *start, size_t length, unsigned int mark, unsigned int tag)
{
	struct farmem_hint hint = { (uintptr_t)start, length, mark, tag };
	int fd, error;

	if (length > UINTPTR_MAX - (uintptr_t)start)
		return fail(EINVAL, "the range runs past the last address");
	if (!length)
		return 0;
	fd = open(FARMEM_HINTS_PATH, O_RDONLY | O_CLOEXEC);
	if (fd < 0)
		return means_no_module(errno) ? 0 : fail_system("open", FARMEM_HINTS_PATH);
	error = ioctl(fd, FARMEM_HINT, &hint) ? errno : 0;
	close(fd);
	if (error == ENOSPC)
		return fail(error, "a process has at most %d hinted ranges; take some off",
			    FARMEM_MAX_MARKED_RANGES);
	errno = error ?: errno;
	return error ? fail_system("hint", "the range") : 0;
}

int farmem_advise(const void *start, size_t length, enum farmem_advice advice)
{
	if ((unsigned int)advice > FARMEM_ADVISE_SOON)
		return fail(EINVAL, "%d is not an enum farmem_advice", advice);
	return mark(start, length, advice, 0);
}

int farmem_tag(const void *start, size_t length, unsigned int tag)
{
	if (tag > FARMEM_MAX_TAG)
		return fail(EINVAL, "a tag is from 0 to %d, not %u", FARMEM_MAX_TAG, tag);
	return mark(start, length, FARMEM_MARK_TAG, tag);
}
