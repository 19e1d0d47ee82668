// SPDX-License-Identifier: GPL-2.0
#include "loader/monitor/hotness.h"

#include <bpf/bpf.h>
#include <bpf/btf.h>
#include <errno.h>
#include <string.h>
#include <sys/param.h>

#include "loader/base/report.h"
#include "loader/policy/bpf_log.h"
#include "loader/system/host.h"
#include "loader/system/pins.h"

#define HOTNESS_PIN "hotness"
#define MIN_ENTRIES 4096
#define BATCH 1024

#define ADD_FIELD(btf, type, field, type_id) \
	btf__add_field(btf, #field, type_id, offsetof(type, field) * 8, 0)

/* With BTF, bpftool prints the fields by name. */
static int describe_types(struct btf *btf, struct bpf_map_create_opts *opts)
{
	int u32 = btf__add_int(btf, "__u32", sizeof(__u32), 0);
	int u64 = btf__add_int(btf, "__u64", sizeof(__u64), 0);
	/* A pointer, so that it is shown in hexadecimal as in /proc/PID/maps. */
	int address = btf__add_ptr(btf, u64);

	opts->btf_key_type_id =
		btf__add_struct(btf, "farmem_hotness_key", sizeof(struct farmem_hotness_key));
	if (ADD_FIELD(btf, struct farmem_hotness_key, address, address) ||
	    ADD_FIELD(btf, struct farmem_hotness_key, pid, u32))
		return -1;

	opts->btf_value_type_id =
		btf__add_struct(btf, "farmem_hotness", sizeof(struct farmem_hotness));
	if (ADD_FIELD(btf, struct farmem_hotness, local_pages, u32) ||
	    ADD_FIELD(btf, struct farmem_hotness, far_pages, u32) ||
	    ADD_FIELD(btf, struct farmem_hotness, accessed_pages, u32) ||
	    ADD_FIELD(btf, struct farmem_hotness, idle_seconds, u32) ||
	    ADD_FIELD(btf, struct farmem_hotness, node_pages, u32) || btf__load_into_kernel(btf))
		return -1;
	opts->btf_fd = btf__fd(btf);
	return 0;
}

int hotness_create(uint64_t cgroup_id)
{
	LIBBPF_OPTS(bpf_map_create_opts, opts, .map_flags = BPF_F_NO_PREALLOC);
	__u32 entries = MAX(2 * host_memory("MemTotal") / EXTENT_BYTES, MIN_ENTRIES);
	struct btf *btf = allocated(btf__new_empty());
	int fd = -1;

	bpf_log_begin();
	if (!describe_types(btf, &opts))
		fd = bpf_map_create(BPF_MAP_TYPE_HASH, HOTNESS_PIN,
				    sizeof(struct farmem_hotness_key),
				    sizeof(struct farmem_hotness), entries, &opts);
	if (fd < 0) {
		fd = fail("cannot make the hotness map: %m");
	} else if (pin_put(cgroup_id, HOTNESS_PIN, fd)) {
		close(fd);
		fd = -1;
	}
	btf__free(btf);
	return fd;
}

bool hotness_is_pinned(uint64_t cgroup_id)
{
	return pin_exists(cgroup_id, HOTNESS_PIN);
}

static int compare_extents(const void *left, const void *right)
{
	const struct farmem_hotness_key *a = left, *b = right;

	if (a->pid != b->pid)
		return a->pid < b->pid ? -1 : 1;
	return (a->address > b->address) - (a->address < b->address);
}

/* In batches, which go by bucket: a walk by key starts over when the module deletes one. */
int hotness_read(uint64_t cgroup_id, struct extent **extents, size_t *nr)
{
	int fd __close = pin_get(cgroup_id, HOTNESS_PIN);
	struct farmem_hotness_key keys[BATCH];
	struct farmem_hotness values[BATCH];
	__u32 cursor = 0;
	int err = 0;

	*extents = NULL;
	*nr = 0;
	if (fd == -ENOENT)
		return fail("the hotness map has lost its pin below " PIN_ROOT "; " PIN_REMEDY);
	if (fd < 0)
		return fail("cannot open the hotness map below " PIN_ROOT ": %s", strerror(-fd));
	while (!err) {
		__u32 count = BATCH;

		err = bpf_map_lookup_batch(fd, &cursor, &cursor, keys, values, &count, NULL);
		if (err && err != -ENOENT)
			return fail("cannot read the hotness map: %m");
		*extents = allocated(reallocarray(*extents, *nr + count + 1, sizeof(**extents)));
		for (__u32 i = 0; i < count; i++)
			(*extents)[(*nr)++] = (struct extent){ .key = keys[i], .heat = values[i] };
	}
	qsort(*extents, *nr, sizeof(**extents), compare_extents);
	return 0;
}
