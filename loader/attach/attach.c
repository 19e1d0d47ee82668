// SPDX-License-Identifier: GPL-2.0
/*
 * Everything that can be checked is checked before anything changes. The steps
 * that follow are ordered so that the same command finishes an interrupted one.
 */
#include "loader/attach/attach.h"

#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <unistd.h>

#include "loader/attach/marks.h"
#include "loader/backends/backend.h"
#include "loader/backends/servers.h"
#include "loader/base/report.h"
#include "loader/base/text.h"
#include "loader/cli/commands.h"
#include "loader/config/save.h"
#include "loader/monitor/hotness.h"
#include "loader/monitor/status.h"
#include "loader/policy/link.h"
#include "loader/system/control.h"
#include "loader/system/host.h"
#include "loader/system/pins.h"
#include "loader/system/pressure.h"

#define EXIT_TRIES 100
#define EXIT_PAUSE_US 20000

struct change {
	const struct cgroup *cgroup;
	const struct args *args;
	bool was_attached;
	bool has_pins; /* they can be lost from under an attachment */
	struct farmem_status before;

	const char *policy_spec; /* NULL if the running policy stays */
	struct policy policy;
	struct live_params live; /* of the policy that stays */
	struct policy controller; /* has no object if the running one stays, or goes */
	char backend[FARMEM_NAMES_LEN]; /* empty if it stays */
	bool made_backend;
	uint64_t local_bytes; /* 0 if it stays */
};

static int prepare_local(struct change *change)
{
	const struct size *local = &change->args->local;
	uint64_t whole = change->was_attached ?
				 change->before.local_bytes + change->before.far_bytes :
				 cgroup_memory(change->cgroup);

	change->local_bytes = size_resolve(local, whole);
	if (local->kind == SIZE_ABSENT || change->local_bytes >= FARMEM_MIN_LOCAL_BYTES)
		return 0;
	if (local->kind == SIZE_SHARE)
		return fail("that share of the %s in %s is below the least budget, %s; "
			    "give --local a size",
			    size_text(whole), change->cgroup->name,
			    size_text(FARMEM_MIN_LOCAL_BYTES));
	return fail_usage("--local %s is too small to run in; give at least %s",
			  size_text(change->local_bytes), size_text(FARMEM_MIN_LOCAL_BYTES));
}

/* Its pages would pass for near ones, and never be promoted. */
static int check_node_stays(const struct change *change, const char *list)
{
	const char *before = change->before.backend;
	char *node __free = format_text("%.*s", (int)strcspn(before, ","), before);

	if (!change->before.node_bytes || backend_is_among(list, node))
		return 0;
	return fail("%s has %s on the backend '%s'; keep that in --backend, or detach first",
		    change->cgroup->name, size_text(change->before.node_bytes), node);
}

static int prepare_backend(struct change *change)
{
	const char *list = change->args->backend ?: change->was_attached ? NULL : DEFAULT_BACKEND;
	json_auto_t *names = list ? backend_names(list) : NULL;
	char *joined __free = format_text("%s", "");
	json_t *name;
	size_t i;

	if (!list)
		return 0;
	if (backend_check_tiers(list) || (change->was_attached && check_node_stays(change, list)))
		return -1;
	json_array_foreach(names, i, name)
		text_append(&joined, "%s%s", i ? "," : "", json_string_value(name));
	snprintf(change->backend, sizeof(change->backend), "%s", joined);
	return 0;
}

/* The older module neither moves pages down nor overflows, whatever it is asked. */
static int check_module_moves(const struct args *args)
{
	bool moves = args->given & OPTION(MOVE_AFTER) && args->move_after;
	bool overflows = args->given & OPTION(OVERFLOW) && args->overflow;

	if (args->command && (moves || overflows) && control_is_version_1())
		return control_fail_too_old(moves ? "--move-after" : "--overflow");
	return 0;
}

/* The module knows the name of the policy that lost its pin, but not its file or parameters. */
static int choose_former_policy(struct change *change)
{
	const struct farmem_status *before = &change->before;
	const char *name = *before->policy ? before->policy : before->ejected_policy;
	json_auto_t *shipped = policy_names();
	json_t *choice;
	size_t i;

	if (!*name) {
		/* With the other pin still there, the first attach was cut short. */
		change->policy_spec = change->has_pins ? DEFAULT_POLICY : BUILTIN_POLICY;
		return 0;
	}
	json_array_foreach(shipped, i, choice)
		if (!strcmp(json_string_value(choice), name))
			change->policy_spec = name;
	if (!change->policy_spec)
		return fail(
			"the policy %s of %s has lost its pin, and is not a shipped one; give its "
			"file, or another policy",
			name, change->cgroup->name);
	note("the policy %s of %s had lost its pin, and starts afresh; parameters that --set does not "
	     "give have their defaults",
	     name, change->cgroup->name);
	return 0;
}

static int check_servers(const struct change *change)
{
	return servers_check(change->cgroup->path,
			     *change->backend ? change->backend : change->before.backend);
}

static int prepare_policy(struct change *change)
{
	const struct settings *settings = &change->args->settings;
	struct policy *policy = &change->policy;

	if (!change->policy_spec && !change->was_attached)
		change->policy_spec = DEFAULT_POLICY;
	if (!change->policy_spec && !link_was_installed(&change->before) &&
	    choose_former_policy(change))
		return -1;
	if (change->policy_spec)
		return policy_open(change->policy_spec, policy) ||
		       params_apply(&policy->params, settings, policy->name) || control_load() ||
		       policy_load(policy, change->cgroup->id);
	if (!settings->nr)
		return 0;
	return live_params_open(&change->before, &change->live) ||
	       params_apply(&change->live.params, settings, status_policy(&change->before));
}

/* Returns NULL if none is to be installed. One that has lost its pin is due again, if it is ours. */
static const char *choose_controller(const struct change *change)
{
	const struct farmem_role *before = &change->before.controller;
	const char *former = *before->name ? before->name : before->ejected_name;
	bool pinned = change->was_attached && link_has_controller(&change->before);
	const struct args *args = change->args;

	if (args->controller)
		return args->controller;
	if (args->given & OPTION(PRESSURE))
		return args->pressure && !(pinned && *before->name) ? DEFAULT_CONTROLLER : NULL;
	if (pinned || !change->before.pressure_target_ppm)
		return NULL;
	if (!*former || !strcmp(former, DEFAULT_CONTROLLER))
		return DEFAULT_CONTROLLER;
	note("the controller %s of %s has lost its pin; give its file as --controller", former,
	     change->cgroup->name);
	return NULL;
}

static int prepare_controller(struct change *change)
{
	const char *spec = choose_controller(change);
	const struct args *args = change->args;
	unsigned int target = args->given & OPTION(PRESSURE) ? args->pressure :
							       change->before.pressure_target_ppm;

	if (!spec)
		return 0;
	if (!target && !strcmp(spec, DEFAULT_CONTROLLER))
		return fail_usage("the controller %s needs a target; give --pressure too", spec);
	if (controller_open(spec, &change->controller) || pressure_check(change->cgroup) ||
	    control_load())
		return -1;
	if (control_is_version_1())
		return control_fail_too_old("--pressure");
	return policy_load(&change->controller, change->cgroup->id);
}

static int explain_attach(const struct change *change, int err)
{
	const char *name = change->cgroup->name;

	switch (-err) {
	case ENOENT:
		return fail("the cgroup %s was removed meanwhile", name);
	case ENODEV:
		return fail("the backend '%s' is not ready; repeat its 'farmemctl backend add'",
			    *change->backend ? change->backend : change->before.backend);
	case EOPNOTSUPP:
		return fail("%s has no memory controller of its own; attach a cgroup that has",
			    name);
	case ENOSPC:
		return fail("%d cgroups are attached, which is the limit; detach one, or attach "
			    "their parent instead",
			    FARMEM_MAX_ATTACHMENTS);
	default:
		return fail("cannot attach %s: %s", name, strerror(-err));
	}
}

/* What @request leaves zero stays. */
static int configure(const struct change *change, struct farmem_attach request, const char *backend)
{
	request.cgroup_fd = change->cgroup->fd;
	snprintf(request.backend, sizeof(request.backend), "%s", backend ?: "");
	if (control_is_version_1())
		snprintf(request.v1_backend, sizeof(request.v1_backend), "%.*s",
			 FARMEM_V1_NAMES_LEN - 1, backend ?: "");
	return control_call(FARMEM_IOC_ATTACH, &request);
}

static int reconfigure(const struct change *change, struct farmem_attach request,
		       const char *backend)
{
	request.pin_fd = -1;
	request.hotness_fd = -1;
	return configure(change, request, backend);
}

static int commit_settings(const struct change *change)
{
	const struct args *args = change->args;
	struct farmem_attach request = {
		.local_bytes = change->was_attached ? change->local_bytes : 0,
		.granularity = args->settings.granularity,
	};
	int pin_fd __close = -1;
	int hotness_fd __close = -1;
	int err;

	if (!change->has_pins) {
		pin_fd = pins_create(change->cgroup->id);
		hotness_fd = pin_fd < 0 ? -1 : hotness_create(change->cgroup->id);
		if (hotness_fd < 0)
			return -1;
	}
	request.pin_fd = pin_fd;
	request.hotness_fd = hotness_fd;
	if (args->given & OPTION(OVERFLOW))
		request.overflow = args->overflow ? FARMEM_OVERFLOW_ON : FARMEM_OVERFLOW_OFF;
	if (args->given & OPTION(MOVE_AFTER))
		request.move_after_seconds = args->move_after ?: FARMEM_NEVER;
	if (args->given & OPTION(PRESSURE))
		request.pressure_target_ppm = args->pressure ?: FARMEM_NEVER;
	err = configure(change, request, change->backend);
	return err ? explain_attach(change, err) : 0;
}

static int commit_policy(const struct change *change)
{
	if (change->policy_spec)
		return link_install(&change->policy, change->cgroup->id);
	return change->args->settings.nr ? live_params_commit(&change->live) : 0;
}

static int commit_controller(const struct change *change)
{
	const struct args *args = change->args;

	if (!change->controller.object)
		return args->given & OPTION(PRESSURE) && !args->pressure ?
			       link_remove_controller(change->cgroup->id) :
			       0;
	if (!link_install_controller(&change->controller, change->cgroup->id))
		return 0;
	return change->was_attached && (change->policy_spec || args->settings.nr) ?
		       fail("%s, and only the policy was changed", failure()) :
		       -1;
}

/* Last, or the built-in clock would choose the first victims in the policy's stead. */
static int commit_first_budget(const struct change *change)
{
	struct farmem_attach request = { .local_bytes = change->local_bytes };
	int err = change->was_attached ? 0 : reconfigure(change, request, NULL);

	return err ? explain_attach(change, err) : 0;
}

static void roll_back(const struct change *change)
{
	struct farmem_detach detach = { .cgroup_id = change->cgroup->id };
	struct farmem_attach earlier = {
		.local_bytes = change->before.local_limit_bytes,
		.granularity = change->before.granularity,
		.overflow = change->before.overflow,
		.move_after_seconds = change->before.move_after_seconds,
		.pressure_target_ppm = change->before.pressure_target_ppm ?: FARMEM_NEVER,
	};
	char *cause __free = format_text("%s", failure());

	if (change->was_attached)
		reconfigure(change, earlier, change->before.backend);
	else
		control_call(FARMEM_IOC_DETACH, &detach);
	pins_sweep();
	if (change->made_backend)
		backend_remove(DEFAULT_BACKEND);
	record_failure(EXIT_FAILED, "%s", cause);
}

/* Those that stay too, since a swapoff may have turned them off. */
static int commit_backends(struct change *change)
{
	json_auto_t *names =
		backend_names(*change->backend ? change->backend : change->before.backend);
	json_t *name;
	size_t i;

	json_array_foreach(names, i, name) {
		bool made;

		if (backend_ensure(json_string_value(name), &made))
			return -1;
		change->made_backend |= made;
	}
	return 0;
}

static int commit(struct change *change)
{
	bool failed;

	pins_sweep();
	if (commit_backends(change))
		return -1;
	failed = commit_settings(change) || commit_policy(change) || commit_controller(change);
	link_tidy(change->cgroup->id);
	if (!failed && !commit_first_budget(change))
		return 0;
	roll_back(change);
	return -1;
}

int attach_cgroup(const struct cgroup *cgroup, const char *policy, const struct args *args)
{
	struct change change = {
		.cgroup = cgroup,
		.args = args,
		.policy_spec = policy,
		.live.map_fd = -1,
	};
	bool refused;

	change.was_attached = control_find_attachment(cgroup->id, 0, &change.before);
	change.has_pins = change.was_attached && hotness_is_pinned(cgroup->id);
	refused = cgroup_check_usable(cgroup) || prepare_local(&change) ||
		  prepare_backend(&change) || check_module_moves(args) || check_servers(&change) ||
		  prepare_controller(&change) || prepare_policy(&change) || commit(&change);
	policy_close(&change.controller);
	policy_close(&change.policy);
	live_params_close(&change.live);
	return refused ? -1 : 0;
}

int attach_command(const struct args *args)
{
	bool save = args->given & OPTION(SAVE);
	json_auto_t *section = NULL;
	json_t *result;
	struct farmem_status status;
	struct cgroup cgroup;
	int err;

	if (host_check_kernel() || cgroup_open(args->words[0], &cgroup))
		return -1;
	if (save)
		section = save_prepare(&cgroup, args);
	err = save && !section ? -1 : attach_cgroup(&cgroup, args->words[1], args);
	if (!err) {
		mark_remove(cgroup.id, MARK_BEGUN);
		mark_remove(cgroup.id, MARK_DROPPED);
	}
	cgroup_close(&cgroup);
	if (err || cgroup_status(cgroup.path, 0, &status) ||
	    (save && save_commit(section, &status)))
		return -1;
	result = status_describe(&status, args->fault_rate);
	if (*get_text(result, "limited_by"))
		note("pages will stay local, as %s; %s", get_text(result, "limited_by"),
		     get_text(result, "limited_remedy"));
	if (status.pressure_target_ppm) {
		char *target __free = pressure_text(status.pressure_target_ppm);

		return report_line(result, "%s: policy %s, backend %s, local %s, pressure %s",
				   status.path, status_policy(&status), status.backend,
				   size_text(status.local_limit_bytes), target);
	}
	return report_line(result, "%s: policy %s, backend %s, local %s, budget %s", status.path,
			   status_policy(&status), status.backend,
			   size_text(status.local_limit_bytes), size_text(status.budget_bytes));
}

static uint64_t far_bytes(const void *cgroup_id)
{
	struct farmem_status status;

	return control_status(*(const __u64 *)cgroup_id, 0, &status) ? 0 : status.far_bytes;
}

static int explain_detach(const struct farmem_status *status, int err, uint64_t shortfall)
{
	if (err == -ENOSPC)
		return fail("the %s that %s has far do not fit back, short by %s, so it stays "
			    "attached; raise its memory.max or memory.high, or free memory",
			    size_text(status->far_bytes), status->path, size_text(shortfall));
	if (err == -EIO)
		return fail("some far pages of %s cannot be read from backend %s, so it stays "
			    "attached; mend the backend, or leave them there with --force",
			    status->path, status->backend);
	return fail("cannot detach %s: %s", status->path, strerror(-err));
}

static int report_detach(const struct farmem_status *before, uint64_t left)
{
	uint64_t returned = before->far_bytes > left ? before->far_bytes - left : 0;
	json_t *json = json_pack("{so,sI,sI}", "cgroup", json_text(before->path), "returned_bytes",
				 (json_int_t)returned, "left_bytes", (json_int_t)left);

	if (!left)
		return report_line(json, "%s: detached, %s brought back", before->path,
				   size_text(returned));
	return report_line(json, "%s: detached, %s brought back and %s left on backend %s",
			   before->path, size_text(returned), size_text(left), before->backend);
}

static bool has_no_process(const struct farmem_status *status)
{
	char *path __free = format_text("%s%s/cgroup.events", cgroup_root() ?: "", status->path);
	int events __close = open(path, O_RDONLY | O_CLOEXEC);

	return events >= 0 && !cgroup_is_populated(events);
}

/*
 * A process that has exited keeps its memory for a moment if a worker was using it just then. Its
 * far pages must not pass for ones that do not fit back.
 */
static int request_detach(const struct farmem_status *status, struct farmem_detach *request)
{
	const struct farmem_detach asked = *request;

	for (int tries = 1;; tries++) {
		int err = control_call(FARMEM_IOC_DETACH, request);

		if (err != -ENOSPC || tries == EXIT_TRIES || !has_no_process(status))
			return err;
		*request = asked;
		usleep(EXIT_PAUSE_US);
	}
}

int detach_cgroup(const struct farmem_status *status, bool force, uint64_t *left_bytes)
{
	struct farmem_detach request = {
		.cgroup_id = status->cgroup_id,
		.flags = force ? FARMEM_DETACH_FORCE : 0,
	};
	int err;

	progress_begin("Bringing far pages back", far_bytes, &status->cgroup_id);
	err = request_detach(status, &request);
	progress_end();
	/* ENOENT: the cgroup was removed meanwhile, which did the job. */
	if (err && err != -ENOENT)
		return explain_detach(status, err, request.shortfall_bytes);
	pins_sweep();
	if (left_bytes)
		*left_bytes = request.left_bytes;
	return 0;
}

/* A unit that is stopped has no cgroup, but may have a section still. */
static int forget_only(const char *spec)
{
	if (save_forget(spec))
		return -1;
	return report_line(json_pack("{so,si,si}", "cgroup", json_text(spec), "returned_bytes", 0,
				     "left_bytes", 0),
			   "%s: not attached, and now out of the configuration", spec);
}

int detach_command(const struct args *args)
{
	struct farmem_status status;
	uint64_t left = 0;
	bool attached;
	int saved = 0;

	pins_sweep();
	attached = !cgroup_status(args->words[0], 0, &status);
	if (args->given & OPTION(SAVE))
		saved = save_exists(attached ? status.path : args->words[0]);
	if (saved < 0)
		return -1;
	if (!attached)
		return saved ? forget_only(args->words[0]) : -1;
	mark_detached(status.cgroup_id);
	if (detach_cgroup(&status, args->given & OPTION(FORCE), &left) ||
	    (saved && save_forget(status.path)))
		return -1;
	return report_detach(&status, left);
}
