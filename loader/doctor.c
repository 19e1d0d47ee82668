// SPDX-License-Identifier: GPL-2.0
/* The same checks that the other commands make, all at once and with nothing changed. */
#include <fcntl.h>
#include <glob.h>
#include <string.h>

#include "cgroup.h"
#include "commands.h"
#include "control.h"
#include "host.h"
#include "nodes.h"
#include "pins.h"
#include "policy.h"
#include "privilege.h"
#include "report.h"
#include "text.h"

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
	return module_check("zram");
}

static int check_rdma(void)
{
	bool active = false;
	char state[32];
	glob_t ports;

	if (glob("/sys/class/infiniband/*/ports/*/state", 0, NULL, &ports))
		return fail(
			"there is no RDMA device, which only rdma:// backends need; load its "
			"driver, or try Soft-RoCE: rdma link add rxe0 type rxe netdev INTERFACE");
	for (size_t i = 0; i < ports.gl_pathc; i++)
		active |= !read_line(AT_FDCWD, ports.gl_pathv[i], state, sizeof(state)) &&
			  has_word(state, "ACTIVE");
	globfree(&ports);
	return active ? 0 : fail("no RDMA port is active; see 'rdma link', and bring one up");
}

static const struct check checks[] = {
	{ "kernel", host_check_kernel, false, "Linux 6.12 on x86-64" },
	{ "btf", check_btf, false, "present" },
	{ "module", check_module, false, "loaded, or installed for this kernel" },
	{ "release", check_release, true, "no module of another release is loaded" },
	{ "cgroups", cgroup_check_root, false, "cgroup v2, with the memory controller on" },
	{ "capabilities", check_capabilities, false, "sufficient" },
	{ "bpffs", check_bpffs, false, "mounted, or can be" },
	{ "policies", check_policies, false, "installed" },
	{ "zram", check_zram, true, "available for the default backend" },
	{ "rdma", check_rdma, true, "a port is active" },
	{ "tiering", nodes_check_unmanaged, true,
	  "Linux moves no pages to or from a node without CPUs" },
};

static json_t *run_check(const struct check *check, bool *ok)
{
	bool passed = !check->run();
	char *detail __free = format_text("%s", passed ? check->good : failure());
	char *remedy = strstr(detail, "; ");

	if (remedy)
		*remedy = '\0';
	*ok &= passed || check->optional;
	return json_pack("{ss,ss,so,so}", "name", check->name, "status",
			 passed		 ? "ok" :
			 check->optional ? "warning" :
					   "failed",
			 "detail", json_text(detail), "remedy",
			 remedy ? json_text(remedy + strlen("; ")) : json_null());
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
	json_t *results = json_array();
	bool ok = true;

	for (size_t i = 0; i < ARRAY_SIZE(checks); i++)
		json_array_append_new(results, run_check(&checks[i], &ok));
	report(json_pack("{sb,so}", "ok", ok, "checks", results), print_checks);
	return ok ? 0 : EXIT_FAILED;
}
