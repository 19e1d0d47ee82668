// SPDX-License-Identifier: GPL-2.0
/*
 * Installs the sites, where Linux enters the module. ftrace changes the address at which the
 * function resumes, so a replacement runs as that function, with its arguments, locks and caller,
 * and may sleep.
 */
#include "hooks/redirect.h"
#include "hooks/site.h"
#include "mm/symbols.h"

struct percpu_ref farmem_callers;
static DECLARE_COMPLETION(callers_gone);

static struct farmem_site *const tables[] = {
	farmem_bdev_sites, farmem_damon_sites, farmem_limit_sites, farmem_move_sites,
	farmem_pin_sites,  farmem_slot_sites,  farmem_swap_sites,  farmem_swapout_sites,
};

#define for_each_site(site)                                      \
	for (int table = 0; table < ARRAY_SIZE(tables); table++) \
		for (struct farmem_site *site = tables[table]; site->name; site++)

static int install_site(struct farmem_site *site)
{
	int err = ftrace_set_filter_ip(&site->ops, farmem_symbol(site->name), 0, 0) ?:
			  register_ftrace_function(&site->ops);

	if (err) {
		pr_err("cannot redirect %s (%d): is ftrace off, or a live patch on it?\n",
		       site->name, err);
		ftrace_free_filter(&site->ops);
	}
	site->installed = !err;
	return err;
}

/* After an anomaly ftrace changes no more code, and an unload cannot be refused any more. */
static void __noreturn stay_loaded(void)
{
	pr_crit("ftrace has failed, and still calls this module; it stays in memory until a reboot\n");
	for (;;)
		schedule_timeout_idle(MAX_SCHEDULE_TIMEOUT);
}

void farmem_redirect_exit(void)
{
	bool stuck = false;

	for_each_site(site) {
		if (!site->installed)
			continue;
		if (unregister_ftrace_function(&site->ops))
			stuck = true;
		else
			ftrace_free_filter(&site->ops);
	}
	percpu_ref_kill(&farmem_callers);
	if (stuck)
		stay_loaded();
	wait_for_completion(&callers_gone);
	/* The last caller still has a few of our instructions to run. */
	synchronize_rcu_tasks();
	percpu_ref_exit(&farmem_callers);
}

static void last_caller_left(struct percpu_ref *ref)
{
	complete(&callers_gone);
}

int farmem_redirect_init(void)
{
	int err = percpu_ref_init(&farmem_callers, last_caller_left, 0, GFP_KERNEL);

	if (err)
		return err;
	for_each_site(site) {
		err = install_site(site);
		if (err) {
			farmem_redirect_exit();
			return err;
		}
	}
	return 0;
}
