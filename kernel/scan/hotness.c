// SPDX-License-Identifier: GPL-2.0
/* The hotness map. The module fills it, so that it is there whatever the policy. */
#include <linux/bpf.h>

#include "extent/walk.h"
#include "mm/linux.h"
#include "scan/scanner.h"

struct bpf_map *farmem_hotness_get(int fd)
{
	struct bpf_map *map = farmem_bpf_map_get(fd);

	if (IS_ERR(map))
		return map;
	/* A record would mean timers or pointers in the values. */
	if (map->map_type != BPF_MAP_TYPE_HASH || !IS_ERR_OR_NULL(map->record) ||
	    map->key_size != sizeof(struct farmem_hotness_key) ||
	    map->value_size != sizeof(struct farmem_hotness)) {
		bpf_map_put(map);
		return ERR_PTR(-EINVAL);
	}
	return map;
}

void farmem_hotness_put(struct bpf_map *map)
{
	if (!IS_ERR_OR_NULL(map))
		bpf_map_put(map);
}

size_t farmem_hotness_bytes(struct bpf_map *map)
{
	return map->ops->map_mem_usage(map);
}

/* The map's own operations expect to be called as a BPF program would call them. */
DEFINE_LOCK_GUARD_0(bpf_map_access, rcu_read_lock(); migrate_disable(), migrate_enable();
		    rcu_read_unlock())

void farmem_hotness_publish(struct bpf_map *map, u32 pid, unsigned long address,
			    const struct farmem_hotness *hotness)
{
	struct farmem_hotness_key key = { .address = address, .pid = pid };
	struct farmem_hotness *entry;

	guard(bpf_map_access)();
	entry = map->ops->map_lookup_elem(map, &key);
	if (entry)
		*entry = *hotness;
	else
		map->ops->map_update_elem(map, &key, (void *)hotness, BPF_ANY);
}

static bool is_in_use(struct farmem_attachment *att, const struct farmem_hotness_key *key)
{
	struct farmem_space *space = xa_load(&att->walker->spaces, key->pid);

	return space && farmem_record_find(&space->records, key->address);
}

void farmem_hotness_prune(struct farmem_attachment *att, struct bpf_map *map)
{
	struct farmem_hotness_key key, next;
	bool more;

	scoped_guard(bpf_map_access)
		more = !map->ops->map_get_next_key(map, NULL, &next);
	/* Bounded, since the iteration restarts whenever someone else deletes its key. */
	for (u32 left = map->max_entries; more && left; left--) {
		key = next;
		scoped_guard(bpf_map_access) {
			more = !map->ops->map_get_next_key(map, &key, &next);
			if (!is_in_use(att, &key))
				map->ops->map_delete_elem(map, &key);
		}
		cond_resched();
	}
}
