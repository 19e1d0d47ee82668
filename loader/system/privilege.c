// SPDX-License-Identifier: GPL-2.0
#include "loader/system/privilege.h"

#include <ctype.h>
#include <sys/prctl.h>

#include "loader/base/report.h"

static const struct {
	cap_value_t capability;
	enum access from;
	bool only_for_program;
} useful[] = {
	/* The module's device, swapon and bpffs; it implies CAP_BPF and CAP_PERFMON. */
	{ CAP_SYS_ADMIN, ACCESS_OPTIONAL, false },
	/* Root's files for another user, and another user's policy or key for root. */
	{ CAP_DAC_OVERRIDE, ACCESS_NONE, false },
	{ CAP_SYS_MODULE, ACCESS_SET_UP, false },
	/* To empty the bounding set of run's command, and to pass signals on to it. */
	{ CAP_SETPCAP, ACCESS_SET_UP, true },
	{ CAP_KILL, ACCESS_SET_UP, true },
};

static bool is_permitted(cap_value_t capability)
{
	cap_t held = allocated(cap_get_proc());
	cap_flag_value_t value = CAP_CLEAR;

	cap_get_flag(held, capability, CAP_PERMITTED, &value);
	cap_free(held);
	return value == CAP_SET;
}

int privilege_require(cap_value_t capability, const char *purpose)
{
	char *name;

	if (is_permitted(capability))
		return 0;
	name = allocated(cap_to_name(capability));
	for (char *letter = name; *letter; letter++)
		*letter = (char)toupper(*letter);
	record_failure(EXIT_FAILED, "the capability %s is missing, to %s; run this as root", name,
		       purpose);
	cap_free(name);
	return -1;
}

static int keep_only(cap_t kept)
{
	int err = cap_set_proc(kept) ? fail("cannot drop capabilities: %m") : 0;

	cap_free(kept);
	return err;
}

int privilege_limit(enum access access, bool takes_program)
{
	cap_t kept;

	if (access >= ACCESS_READ && privilege_require(CAP_SYS_ADMIN, "use farmem"))
		return -1;
	/* What it reports on is what the other commands would be given. */
	if (access == ACCESS_OPTIONAL)
		return 0;

	kept = allocated(cap_init());
	for (size_t i = 0; i < ARRAY_SIZE(useful); i++) {
		if (access < useful[i].from || !is_permitted(useful[i].capability) ||
		    (useful[i].only_for_program && !takes_program))
			continue;
		cap_set_flag(kept, CAP_PERMITTED, 1, &useful[i].capability, CAP_SET);
		cap_set_flag(kept, CAP_EFFECTIVE, 1, &useful[i].capability, CAP_SET);
	}
	return keep_only(kept);
}

int privilege_renounce(void)
{
	/* Root gets everything back at exec, unless one of these two stops it. */
	if ((!getuid() || !geteuid()) && cap_set_mode(CAP_MODE_NOPRIV) &&
	    prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0))
		return fail("cannot give up root's capabilities: %m");
	return keep_only(allocated(cap_init()));
}
