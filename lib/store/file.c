// SPDX-License-Identifier: MIT
/* A store in a file that has no name, and so ends with the process. It runs farmemd's engine. */
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/resource.h>
#include <sys/statvfs.h>
#include <unistd.h>

#include "common/protocol/engine.h"
#include "transport.h"

struct file {
	struct transport transport;
	int fd;
	unsigned int sent, received;
	size_t sizes[WIRE_WINDOW];
	unsigned char requests[WIRE_WINDOW][WIRE_MAX_BATCH], reply[WIRE_MAX_BATCH];
	bool mapped[WIRE_MAX_REGIONS]; /* mostly never touched */
	struct plugins plugins;
	struct engine engine;
};

static struct file *file_of(struct engine *engine)
{
	return container_of(engine, struct file, engine);
}

static bool owns(struct engine *engine, uint32_t region)
{
	return file_of(engine)->mapped[region];
}

static bool punch(struct file *file, uint32_t region)
{
	return !fallocate(file->fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE,
			  (off_t)region * WIRE_CHUNK_BYTES, WIRE_CHUNK_BYTES);
}

/* The blocks are taken now, so that no write fails later for lack of them. */
static enum wire_outcome map(struct engine *engine, uint32_t region, uint64_t wanted)
{
	uint64_t start = (uint64_t)region * WIRE_CHUNK_BYTES;
	struct file *file = file_of(engine);
	struct statvfs disk;
	struct rlimit limit;
	int error;

	/* A file system that has no size reports no blocks at all. */
	if (!fstatvfs(file->fd, &disk) && disk.f_blocks && disk.f_bavail * disk.f_frsize < wanted)
		return WIRE_FULL;
	/* Past this limit, the kernel would kill the program. */
	if (!getrlimit(RLIMIT_FSIZE, &limit) && start + WIRE_CHUNK_BYTES > limit.rlim_cur)
		return WIRE_FULL;
	do
		error = posix_fallocate(file->fd, start, WIRE_CHUNK_BYTES);
	while (error == EINTR);
	if (error) {
		punch(file, region);
		return error == EIO ? WIRE_BROKEN : WIRE_FULL;
	}
	file->mapped[region] = true;
	return WIRE_DONE;
}

/* On a file system without holes, the region stays and is used again. */
static enum wire_outcome unmap(struct engine *engine, uint32_t region)
{
	if (!punch(file_of(engine), region))
		return WIRE_UNKNOWN;
	file_of(engine)->mapped[region] = false;
	return WIRE_DONE;
}

static bool load(struct engine *engine, uint64_t address, void *bytes, size_t size)
{
	return pread(file_of(engine)->fd, bytes, size, address) == (ssize_t)size;
}

static bool store(struct engine *engine, uint64_t address, const void *bytes, size_t size)
{
	return pwrite(file_of(engine)->fd, bytes, size, address) == (ssize_t)size;
}

static const struct engine_ops file_ops = { owns, map, unmap, load, store, NULL };

static void *file_buffer(struct transport *transport)
{
	struct file *file = container_of(transport, struct file, transport);

	return file->requests[file->sent % WIRE_WINDOW];
}

static int file_send(struct transport *transport, size_t size)
{
	struct file *file = container_of(transport, struct file, transport);

	file->sizes[file->sent++ % WIRE_WINDOW] = size;
	return 0;
}

static int file_receive(struct transport *transport, const void **reply, size_t *size)
{
	struct file *file = container_of(transport, struct file, transport);
	unsigned int next = file->received++ % WIRE_WINDOW;

	*reply = file->reply;
	*size = engine_answer(&file->engine, file->requests[next], file->sizes[next], file->reply);
	return *size ? 0 : fail(EPROTO, "a batch was malformed");
}

static void file_close(struct transport *transport)
{
	struct file *file = container_of(transport, struct file, transport);

	engine_close(&file->engine);
	plugins_unload(&file->plugins);
	close(file->fd);
	free(file);
}

static int create_nameless(const char *directory)
{
	int fd = open(directory, O_TMPFILE | O_EXCL | O_RDWR | O_CLOEXEC, 0600);
	char path[PATH_MAX];

	if (fd >= 0 || errno != EOPNOTSUPP)
		return fd;
	snprintf(path, sizeof(path), "%s/.farmem-XXXXXX", directory);
	fd = mkostemp(path, O_CLOEXEC);
	if (fd >= 0)
		unlink(path);
	return fd;
}

struct transport *file_open(const char *directory, const char *plugins)
{
	struct file *file = allocate(1, sizeof(*file));
	char problem[PLUGINS_ERROR_LEN];

	if (!file)
		return NULL;
	file->fd = create_nameless(directory);
	if (file->fd < 0) {
		fail_system("make the store's file in the directory", directory);
		free(file);
		return NULL;
	}
	if (plugins && !plugins_load(&file->plugins, plugins, problem)) {
		file_close(&file->transport);
		set_error(EINVAL, "%s", problem);
		return NULL;
	}
	file->engine.ops = &file_ops;
	file->engine.plugins = &file->plugins;
	file->transport = (struct transport){ file_buffer, file_send, file_receive, file_close, 0 };
	return &file->transport;
}
