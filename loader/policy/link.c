// SPDX-License-Identifier: GPL-2.0
#include "loader/policy/link.h"

#include <bpf/bpf.h>
#include <errno.h>
#include <string.h>

#include "loader/base/report.h"
#include "loader/policy/bpf_log.h"
#include "loader/policy/maps.h"
#include "loader/system/pins.h"

#define LINK_PIN "link"
#define CONTROLLER_PIN "controller"
/* A symlink that tells a chosen built-in clock from an attach that was cut short. */
#define BUILTIN_PIN "builtin"
/*
 * Followed by the id of the policy's struct_ops map, which the link reports.
 * So the link's update switches the parameters too, wherever we are stopped.
 */
#define PARAMS_PIN "params-"

#define DYING_LINK_MS 5000

/* The id of the struct_ops map that a pinned link has, or 0 if there is no such pin. */
static __u32 running_id(uint64_t cgroup_id, const char *pin)
{
	int link __close = pin_get(cgroup_id, pin);
	struct bpf_link_info info = { 0 };
	__u32 size = sizeof(info);

	if (link >= 0)
		bpf_link_get_info_by_fd(link, &info, &size);
	else
		exit_if_exhausted(PIN_ROOT);
	return info.struct_ops.map_id;
}

static char *running_params_pin(uint64_t cgroup_id)
{
	return format_text(PARAMS_PIN "%u", running_id(cgroup_id, LINK_PIN));
}

static int pin_maps(const struct policy *policy, uint64_t cgroup_id)
{
	struct bpf_map_info ops;
	char *name __free = NULL;

	if (map_info(bpf_map__fd(policy->ops), &ops))
		return fail("cannot identify the %s's map: %m", policy_role(policy));
	if (maps_pin(policy, cgroup_id, ops.id))
		return -1;
	if (!policy->params_map || policy->is_controller)
		return 0;
	name = format_text(PARAMS_PIN "%u", ops.id);
	return pin_put(cgroup_id, name, bpf_map__fd(policy->params_map));
}

static int pin_link(struct bpf_link *link, uint64_t cgroup_id, const char *pin)
{
	int err = pin_put(cgroup_id, pin, bpf_link__fd(link));

	bpf_link__destroy(link);
	return err;
}

static bool is_taken(int error)
{
	return error == EBUSY || error == EEXIST;
}

/*
 * libbpf cannot update a link that it did not make, and fills a struct_ops map
 * only on the way to making one. So we always try that first: the module
 * refuses a second link, and leaves the map ready for the pinned one.
 */
static int attach_or_update(const struct policy *policy, uint64_t cgroup_id)
{
	const char *pin = policy->is_controller ? CONTROLLER_PIN : LINK_PIN;
	int pinned __close = pin_get(cgroup_id, pin);
	uint64_t deadline = now_ms() + DYING_LINK_MS;
	int error;

	do {
		struct bpf_link *link = bpf_map__attach_struct_ops(policy->ops);

		if (link)
			return pin_link(link, cgroup_id, pin);
		error = errno;
		if (is_taken(error) && pinned >= 0) {
			error = -bpf_link_update(pinned, bpf_map__fd(policy->ops), NULL);
			break;
		}
		/* A link that lost its pin, or whose maker was killed, goes in a moment. */
	} while (is_taken(error) && pause_until(deadline));

	if (!error)
		return 0;
	return fail("the %s %s did not start: %s; its init hook or the module refused it",
		    policy_role(policy), policy->name, strerror(error));
}

static int take_off(uint64_t cgroup_id, const char *pin, const char *role)
{
	int link __close = pin_get(cgroup_id, pin);

	if (link >= 0 && bpf_link_detach(link))
		return fail("cannot take the running %s off: %m", role);
	pin_remove(cgroup_id, pin);
	return 0;
}

static int install_builtin(uint64_t cgroup_id)
{
	char *marker __free = pin_path(cgroup_id, BUILTIN_PIN);

	if (symlink(".", marker) && errno != EEXIST)
		return fail("cannot make %s: %m", marker);
	return take_off(cgroup_id, LINK_PIN, "policy");
}

static int install_object(const struct policy *policy, uint64_t cgroup_id)
{
	bpf_log_begin();
	if (pin_maps(policy, cgroup_id) || attach_or_update(policy, cgroup_id))
		return -1;
	pin_remove(cgroup_id, BUILTIN_PIN);
	return 0;
}

int link_install(const struct policy *policy, uint64_t cgroup_id)
{
	return policy->object ? install_object(policy, cgroup_id) : install_builtin(cgroup_id);
}

int link_install_controller(const struct policy *controller, uint64_t cgroup_id)
{
	bpf_log_begin();
	return pin_maps(controller, cgroup_id) ?: attach_or_update(controller, cgroup_id);
}

void link_tidy(uint64_t cgroup_id)
{
	char *params __free = running_params_pin(cgroup_id);

	maps_publish(cgroup_id, false, running_id(cgroup_id, LINK_PIN));
	maps_publish(cgroup_id, true, running_id(cgroup_id, CONTROLLER_PIN));
	pins_prune(cgroup_id, PARAMS_PIN, params);
}

int link_remove_controller(uint64_t cgroup_id)
{
	return take_off(cgroup_id, CONTROLLER_PIN, "controller");
}

bool link_has_controller(const struct farmem_status *status)
{
	return pin_exists(status->cgroup_id, CONTROLLER_PIN);
}

bool link_was_installed(const struct farmem_status *status)
{
	return pin_exists(status->cgroup_id, LINK_PIN) ||
	       pin_exists(status->cgroup_id, BUILTIN_PIN);
}

int live_params_open(const struct farmem_status *status, struct live_params *live)
{
	char *name __free = running_params_pin(status->cgroup_id);
	struct bpf_map_info info;
	__u32 key = 0;

	/* An ejected policy's pins stay until the next one comes. */
	*live = (struct live_params){ .map_fd = *status->policy ? pin_get(status->cgroup_id, name) :
								  -ENOENT };
	if (live->map_fd == -ENOENT)
		return 0;
	if (live->map_fd < 0 || map_info(live->map_fd, &info))
		return fail("cannot open the parameters of %s: %m", status->policy);

	live->params.values = allocated(calloc(1, info.value_size));
	live->btf = btf__load_from_kernel_by_id(info.btf_id);
	if (!live->btf || bpf_map_lookup_elem(live->map_fd, &key, live->params.values))
		return fail("cannot read the parameters of %s: %m", status->policy);
	return params_read(&live->params, live->btf, live->params.values, info.value_size);
}

int live_params_commit(const struct live_params *live)
{
	__u32 key = 0;

	if (bpf_map_update_elem(live->map_fd, &key, live->params.values, BPF_EXIST))
		return fail("cannot write the parameters: %m");
	return 0;
}

void live_params_close(struct live_params *live)
{
	free(live->params.values);
	btf__free(live->btf);
	close_descriptor(&live->map_fd);
}
