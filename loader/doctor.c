// SPDX-License-Identifier: GPL-2.0
/* The checks that the other commands make of the host, and then of all that is set up on it. */
#include <fcntl.h>
#include <glob.h>
#include <string.h>

#include "loader/attach/follow.h"
#include "loader/backends/backend.h"
#include "loader/backends/health.h"
#include "loader/backends/servers.h"
#include "loader/backends/tiers.h"
#include "loader/base/report.h"
#include "loader/base/text.h"
#include "loader/cli/commands.h"
#include "loader/monitor/cards.h"
#include "loader/monitor/status.h"
#include "loader/policy/policy.h"
#include "loader/system/cgroup.h"
#include "loader/system/control.h"
#include "loader/system/host.h"
#include "loader/system/nodes.h"
#include "loader/system/pins.h"
#include "loader/system/privilege.h"
#include "loader/system/unit.h"

struct check {
	const char *name;
	int (*run)(void);
	bool optional; /* farmem works without it */
	const char *good;
};

static int check_btf(void)
{
	return host_check_kernel_btf() ?: module_is_loaded("farmem") ? host_check_module_btf() : 0;
}

static int check_module(void)
{
	if (module_check("farmem"))
		return -1;
	/* Without privilege the versions cannot be compared, and that is reported below. */
	return privilege_require(CAP_SYS_ADMIN, "") ? 0 : control_open();
}

static int check_release(void)
{
	char release[FARMEM_NAME_LEN];

	if (control_release(release) && strcmp(release, FARMEM_RELEASE) != 0)
		return fail("the loaded module is %s, but farmemctl is " FARMEM_RELEASE
			    "; reload the module when you can",
			    release);
	return 0;
}

static int check_capabilities(void)
{
	if (privilege_require(CAP_SYS_ADMIN, "use farmem"))
		return -1;
	if (geteuid() && privilege_require(CAP_DAC_OVERRIDE, "open the module's device"))
		return -1;
	return module_is_loaded("farmem") ? 0 :
					    privilege_require(CAP_SYS_MODULE, "load the module");
}

static int check_bpffs(void)
{
	if (access(BPFFS, F_OK))
		return fail(BPFFS " is missing; mount sysfs, on a kernel with CONFIG_BPF_SYSCALL");
	return 0;
}

static int check_policies(void)
{
	struct policy policy;
	int err = policy_open(DEFAULT_POLICY, &policy);

	policy_close(&policy);
	return err ? fail("the default policy is missing or damaged in %s; install farmem again",
			  policy_directory()) :
		     0;
}

static int check_zram(void)
{
	/* The module has a store of its own, unless it is the older one. */
	return !control_open() && control_is_version_1() ? module_check("zram") : 0;
}

static bool is_running(const char *program)
{
	bool found = false;
	glob_t names;
	char name[32];

	if (glob("/proc/[0-9]*/comm", GLOB_NOSORT, NULL, &names))
		return false;
	for (size_t i = 0; i < names.gl_pathc && !found; i++)
		found = !read_line(AT_FDCWD, names.gl_pathv[i], name, sizeof(name)) &&
			!strcmp(name, program);
	globfree(&names);
	return found;
}

static int check_killers(void)
{
	static const char *const killers[] = { "earlyoom", "nohang", "oomd", "systemd-oomd" };

	for (size_t i = 0; i < ARRAY_SIZE(killers) && !access("/sys/module/farmem", F_OK); i++)
		if (is_running(killers[i]))
			return fail("%s may kill by free swap, which counts the room that attached "
				    "cgroups could fill, though no other can use it; have it go by "
				    "memory alone, as earlyoom does with -s 100",
				    killers[i]);
	return 0;
}

static const struct check checks[] = {
	{ "kernel", host_check_kernel, false, "Linux " FARMEM_SERIES " on x86-64" },
	{ "btf", check_btf, false, "present" },
	{ "module", check_module, false, "loaded, or installed for this kernel" },
	{ "release", check_release, true, "no module of another release is loaded" },
	{ "cgroups", cgroup_check_root, false, "cgroup v2, with the memory controller on" },
	{ "capabilities", check_capabilities, false, "sufficient" },
	{ "bpffs", check_bpffs, false, "mounted, or can be" },
	{ "policies", check_policies, false, "installed" },
	{ "zram", check_zram, true, "available for the default backend" },
	{ "rdma", cards_check, true, "a port is active" },
	{ "tiering", nodes_check_unmanaged, true,
	  "Linux moves no pages to or from a node without CPUs" },
	{ "killers", check_killers, true, "no daemon that kills by free swap runs beside farmem" },
};

/* With @err, failure() has the cause and the remedy. */
static void add_result(json_t *results, const char *name, int err, bool optional, const char *good)
{
	char *detail __free = format_text("%s", err ? failure() : good);
	char *remedy = strstr(detail, "; ");
	const char *verdict = optional ? "warning" : "failed";
	json_t *result = json_pack("{ss,ss}", "name", name, "status", err ? verdict : "ok");

	if (remedy)
		*remedy = '\0';
	set_text(result, "detail", detail);
	set_text_or_null(result, "remedy", remedy ? remedy + strlen("; ") : NULL);
	json_array_append_new(results, result);
}

static void check_backend(json_t *results, struct farmem_backend_info *info)
{
	char *good __free = format_text("the backend '%s' is ok", info->name);
	const unsigned int no_room = FARMEM_TROUBLE(FULL) | FARMEM_TROUBLE(WRITE_LIMIT);
	int err = 0;

	health_probe(info);
	if (health_reason(info))
		err = fail("the backend '%s' %s; %s", info->name, health_reason(info),
			   health_remedy(info));
	/* A tier is meant to fill up when there is another below it. */
	add_result(results, "backend", err,
		   info->active && info->troubles && !(info->troubles & ~no_room) &&
			   (info->kind == FARMEM_STORE_NODE ||
			    (info->attachments && !tiers_end_in(info->name))),
		   good);
}

static int check_unhindered(const struct farmem_status *status)
{
	char *path __free = format_text("%s%s", cgroup_root() ?: "", status->path);
	json_auto_t *figures = status_describe(status, 0);

	if (servers_check(path, status->backend))
		return -1;
	if (status_pin_problem(status))
		return fail("%s: %s; " PIN_REMEDY, status->path, status_pin_problem(status));
	if (*status->controller.ejected_name)
		return fail("%s has no controller, as %s was ejected: %s; give --pressure or "
			    "--controller to 'farmemctl attach'",
			    status->path, status->controller.ejected_name,
			    status->controller.ejected_reason);
	if (*get_text(figures, "limited_by"))
		return fail("%s keeps pages local, as %s; %s", status->path,
			    get_text(figures, "limited_by"), get_text(figures, "limited_remedy"));
	return 0;
}

static void check_attachment(json_t *results, const struct farmem_status *status)
{
	char *good __free = format_text("nothing is in the way of %s", status->path);
	int err = check_unhindered(status);
	bool only_ejected = !err && *status->ejected_policy;

	if (only_ejected)
		err = fail("%s runs under the built-in clock, as %s was ejected: %s; name a policy "
			   "with 'farmemctl attach'",
			   status->path, status->ejected_policy, status->ejected_reason);
	add_result(results, "attachment", err, only_ejected, good);
}

/* Only a warning: attachments do not depend on it, and after an apply it takes a moment to start. */
static void check_follower(json_t *results)
{
	int err = 0;

	if (!follower_is_needed())
		return;
	if (!follower_is_running())
		err = fail("no follower is running, so new cgroups that match a pattern are not "
			   "attached; run '%s'",
			   systemd_is_running() ? "systemctl restart " FOLLOWER_UNIT :
						  "farmemctl apply");
	add_result(results, "follower", err, true, "running");
}

/* If the module cannot be asked, the checks of the host have failed and said why. */
static void check_live(json_t *results)
{
	if (privilege_require(CAP_SYS_ADMIN, "") || control_open())
		return;
	for_each_backend(info)
		check_backend(results, &info);
	for_each_attachment(status)
		check_attachment(results, &status);
	check_follower(results);
}

static void print_checks(const json_t *result)
{
	json_t *check;
	size_t i;

	json_array_foreach(json_object_get(result, "checks"), i, check) {
		printf("%-8s %-13s ", get_text(check, "status"), get_text(check, "name"));
		text_print(stdout, get_text(check, "detail"), TEXT_TERMINAL);
		if (*get_text(check, "remedy"))
			printf("\n%-22s To mend: ", "");
		text_print(stdout, get_text(check, "remedy"), TEXT_TERMINAL);
		putchar('\n');
	}
}

int doctor_command(const struct args *args __unused)
{
	json_t *results = json_array(), *result;
	bool ok = true;
	size_t i;

	for (i = 0; i < ARRAY_SIZE(checks); i++)
		add_result(results, checks[i].name, checks[i].run(), checks[i].optional,
			   checks[i].good);
	check_live(results);
	json_array_foreach(results, i, result)
		ok &= strcmp(get_text(result, "status"), "failed") != 0;
	report(json_pack("{sb,so}", "ok", ok, "checks", results), print_checks);
	return ok ? 0 : EXIT_FAILED;
}
