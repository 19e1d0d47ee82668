// SPDX-License-Identifier: GPL-2.0
#include "loader/system/memcg.h"

#include <fcntl.h>
#include <string.h>
#include <sys/param.h>

#include "loader/base/util.h"

/* memory.numa_stat takes up to 600 bytes for each node. */
#define NUMA_STAT_BYTES (64 << 10)

bool read_whole(const char *directory, const char *name, char *text, size_t size)
{
	char *path __free = format_text("%s/%s", directory, name);
	int fd __close = open(path, O_RDONLY | O_CLOEXEC);
	ssize_t len = fd < 0 ? -1 : read(fd, text, size - 1);

	text[MAX(len, 0)] = '\0';
	return len > 0;
}

/* Returns what follows @key on the line that begins with it, or "". */
static const char *after_key(const char *text, const char *key)
{
	size_t len = strlen(key);

	while (*text) {
		if (!strncmp(text, key, len) && (text[len] == ' ' || text[len] == '\t'))
			return text + len;
		text += strcspn(text, "\n");
		text += *text == '\n';
	}
	return text;
}

uint64_t figure_in(const char *text, const char *key)
{
	return strtoull(after_key(text, key), NULL, 10);
}

uint64_t memcg_figure(const char *cgroup, const char *name, uint64_t if_absent)
{
	char *path __free = format_text("%s/%s", cgroup, name);
	uint64_t value;

	return read_number(AT_FDCWD, path, &value) ? if_absent : value;
}

/* Each line is "KEY N0=BYTES N1=BYTES ...", and all lines have the same nodes. */
uint64_t memcg_node_bytes(const char *cgroup, int node)
{
	static const char *const lists[] = { "inactive_anon", "active_anon", "inactive_file",
					     "active_file", "unevictable" };
	char *label __free = format_text(" N%d=", node);
	char text[NUMA_STAT_BYTES];
	uint64_t bytes = 0;

	read_whole(cgroup, "memory.numa_stat", text, sizeof(text));
	for (size_t i = 0; i < ARRAY_SIZE(lists); i++) {
		const char *figure = strstr(after_key(text, lists[i]), label);

		if (figure)
			bytes += strtoull(figure + strlen(label), NULL, 10);
	}
	return bytes;
}

bool memcg_pressure(const char *cgroup, double *percent)
{
	static const char start[] = "some avg10=";
	char text[256];

	if (!read_whole(cgroup, "memory.pressure", text, sizeof(text)) ||
	    strncmp(text, start, strlen(start)) != 0)
		return false;
	*percent = strtod(text + strlen(start), NULL);
	return true;
}
