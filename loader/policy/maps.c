// SPDX-License-Identifier: GPL-2.0
#include "loader/policy/maps.h"

#include <bpf/bpf.h>
#include <errno.h>
#include <string.h>

#include "loader/base/report.h"
#include "loader/base/text.h"
#include "loader/system/pins.h"

#define COUNTERS_PIN "_data_counters"
#define COUNTER_PREFIX "counter_"

static const char *symlink_name(bool of_controller)
{
	return of_controller ? "controller-maps" : "maps";
}

int map_info(int fd, struct bpf_map_info *info)
{
	__u32 size = sizeof(*info);

	memset(info, 0, size);
	return bpf_map_get_info_by_fd(fd, info, &size) ? -1 : 0;
}

static int get_running(uint64_t cgroup_id, bool of_controller, const char *map)
{
	char *name __free = format_text("%s/%s", symlink_name(of_controller), map);

	return pin_get(cgroup_id, name);
}

/* As opposed to a section of variables, or the hooks. */
static bool is_declared(const struct bpf_map *map)
{
	return !bpf_map__is_internal(map) && bpf_map__type(map) != BPF_MAP_TYPE_STRUCT_OPS;
}

/* A type in some BTF. */
struct type {
	const struct btf *btf;
	__u32 id;
};

static const struct btf_type *resolve(struct type type)
{
	int id = btf__resolve_type(type.btf, type.id);

	return id > 0 ? btf__type_by_id(type.btf, id) : NULL;
}

static const char *name_in(struct type type, __u32 offset)
{
	return btf__name_by_offset(type.btf, offset) ?: "";
}

/* A timer would go on calling the code of the policy that set it. */
static bool holds_callback(struct type type)
{
	const char *name = name_in(type, resolve(type)->name_off);

	return !strcmp(name, "bpf_timer") || !strcmp(name, "bpf_wq");
}

/* The kernel has checked that @old is not nested without end, and that bounds the recursion. */
static bool can_take_over(struct type old, struct type new) /* NOLINT(misc-no-recursion) */
{
	const struct btf_type *a = resolve(old), *b = resolve(new);

	if (!a || !b || btf_kind(a) != btf_kind(b) || holds_callback(old) ||
	    btf__resolve_size(old.btf, old.id) != btf__resolve_size(new.btf, new.id))
		return false;
	if (btf_is_array(a))
		return can_take_over((struct type){ old.btf, btf_array(a)->type },
				     (struct type){ new.btf, btf_array(b)->type });
	if (!btf_is_composite(a))
		return true;
	if (btf_vlen(a) != btf_vlen(b))
		return false;
	for (int i = 0; i < btf_vlen(a); i++) {
		const struct btf_member *x = btf_members(a) + i, *y = btf_members(b) + i;

		if (x->offset != y->offset ||
		    strcmp(name_in(old, x->name_off), name_in(new, y->name_off)) != 0 ||
		    !can_take_over((struct type){ old.btf, x->type },
				   (struct type){ new.btf, y->type }))
			return false;
	}
	return true;
}

/* The kernel has no types for some kinds of map, such as queues. */
static bool has_same_layout(const struct bpf_map_info *old, const struct btf *btf,
			    const struct bpf_map *new)
{
	struct btf *old_btf;
	bool same;

	if (!old->btf_value_type_id)
		return true;
	old_btf = btf__load_from_kernel_by_id(old->btf_id);
	same = old_btf &&
	       can_take_over((struct type){ old_btf, old->btf_value_type_id },
			     (struct type){ btf, bpf_map__btf_value_type_id(new) }) &&
	       (!old->btf_key_type_id ||
		can_take_over((struct type){ old_btf, old->btf_key_type_id },
			      (struct type){ btf, bpf_map__btf_key_type_id(new) }));
	btf__free(old_btf);
	return same;
}

static bool has_same_shape(const struct bpf_map_info *old, const struct bpf_map *new)
{
	return old->type == bpf_map__type(new) && old->key_size == bpf_map__key_size(new) &&
	       old->value_size == bpf_map__value_size(new) &&
	       old->max_entries == bpf_map__max_entries(new) &&
	       old->map_flags == bpf_map__map_flags(new) &&
	       old->map_extra == bpf_map__map_extra(new);
}

/* The others hold the policy's own code, maps or variables. */
static bool holds_only_data(const struct bpf_map *map)
{
	switch (bpf_map__type(map)) {
	case BPF_MAP_TYPE_PROG_ARRAY:
	case BPF_MAP_TYPE_ARRAY_OF_MAPS:
	case BPF_MAP_TYPE_HASH_OF_MAPS:
	case BPF_MAP_TYPE_ARENA:
		return false;
	default:
		return true;
	}
}

static int keep_map(const struct policy *policy, struct bpf_map *map, uint64_t cgroup_id)
{
	int fd __close = get_running(cgroup_id, policy->is_controller, bpf_map__name(map));
	struct bpf_map_info old;

	if (fd == -ENOENT)
		return 0;
	if (fd < 0 || map_info(fd, &old))
		return fail("cannot open the map '%s' of the running %s: %m", bpf_map__name(map),
			    policy_role(policy));
	if (!has_same_shape(&old, map) ||
	    !has_same_layout(&old, bpf_object__btf(policy->object), map)) {
		if (verbose)
			note("the map '%s' cannot be kept, and starts empty", bpf_map__name(map));
		return 0;
	}
	if (bpf_map__reuse_fd(map, fd))
		return fail("cannot keep the map '%s': %m", bpf_map__name(map));
	return 0;
}

int maps_keep(const struct policy *policy, uint64_t cgroup_id)
{
	struct bpf_map *map;

	bpf_object__for_each_map(map, policy->object) {
		if (!is_declared(map))
			continue;
		/* LIBBPF_PIN_BY_NAME would give all attachments one map, which outlived them. */
		bpf_map__set_pin_path(map, NULL);
		if (holds_only_data(map) && keep_map(policy, map, cgroup_id))
			return -1;
	}
	return 0;
}

/* Returns NULL for a map that gets no pin here. bpffs allows no dots: ".bss" becomes "_bss". */
static char *pin_name(const struct policy *policy, const struct bpf_map *map)
{
	const char *section = strchr(bpf_map__name(map), '.');
	char *name;

	if (is_declared(map))
		return format_text("%s", bpf_map__name(map));
	if (!bpf_map__is_internal(map) || !section || map == policy->params_map ||
	    (bpf_map__map_flags(map) & BPF_F_RDONLY_PROG))
		return NULL;
	name = format_text("%s", section);
	for (char *letter = name; (letter = strpbrk(letter, "./")); letter++)
		*letter = '_';
	return name;
}

int maps_pin(const struct policy *policy, uint64_t cgroup_id, __u32 id)
{
	char *directory __free = format_text("%s-%u", symlink_name(policy->is_controller), id);
	struct bpf_map *map;

	if (pins_make_directory(cgroup_id, directory))
		return -1;
	bpf_object__for_each_map(map, policy->object) {
		char *name __free = pin_name(policy, map);
		char *path __free = name ? format_text("%s/%s", directory, name) : NULL;

		if (path && pin_put(cgroup_id, path, bpf_map__fd(map)))
			return -1;
	}
	return 0;
}

void maps_publish(uint64_t cgroup_id, bool of_controller, __u32 running_id)
{
	const char *name = symlink_name(of_controller);
	char *prefix __free = format_text("%s-", name);
	char *running __free = format_text("%s%u", prefix, running_id);

	pin_point(cgroup_id, name, pin_exists(cgroup_id, running) ? running : NULL);
	pins_prune(cgroup_id, prefix, running);
}

/* The kernel has checked that each variable lies within its section. */
static void add_counters(json_t *counters, const struct btf *btf, __u32 type, const char *values)
{
	const struct btf_type *section = btf__type_by_id(btf, type);

	for (int i = 0; btf_is_datasec(section) && i < btf_vlen(section); i++) {
		const struct btf_var_secinfo *place = btf_var_secinfos(section) + i;
		const char *name =
			btf__name_by_offset(btf, btf__type_by_id(btf, place->type)->name_off);
		uint64_t value;

		if (place->size != sizeof(value) ||
		    strncmp(name, COUNTER_PREFIX, strlen(COUNTER_PREFIX)) != 0)
			continue;
		memcpy(&value, values + place->offset, sizeof(value));
		set_number(counters, name + strlen(COUNTER_PREFIX), value);
	}
}

json_t *maps_counters(uint64_t cgroup_id, bool of_controller)
{
	int fd __close = get_running(cgroup_id, of_controller, COUNTERS_PIN);
	json_t *counters = json_object();
	char *values __free = NULL;
	struct bpf_map_info info;
	struct btf *btf;
	__u32 key = 0;

	if (fd < 0 || map_info(fd, &info) || info.type != BPF_MAP_TYPE_ARRAY ||
	    !info.btf_value_type_id)
		return counters;
	values = allocated(malloc(info.value_size));
	btf = btf__load_from_kernel_by_id(info.btf_id);
	if (btf && !bpf_map_lookup_elem(fd, &key, values))
		add_counters(counters, btf, info.btf_value_type_id, values);
	btf__free(btf);
	return counters;
}
