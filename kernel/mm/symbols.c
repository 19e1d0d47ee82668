// SPDX-License-Identifier: GPL-2.0
/* Finds the addresses of what the lists name. check.c compares their types. */
#include <generated/utsrelease.h>
#include <linux/kprobes.h>
#include <linux/utsname.h>

#include "mm/linux.h"
#include "mm/symbols.h"

#define DEFINE_CALL(function) DEFINE_STATIC_CALL_NULL(farmem_##function, function);
#define DEFINE_DATA(type, variable) typeof(type) *kdata(variable) __ro_after_init;
#define DEFINE_OFFSET(tag, field, type) size_t koffset(tag, field) __ro_after_init;
#define DEFINE_IF_OFFSET(kind, ...) FARMEM_IF(OFFSET, kind, DEFINE_OFFSET, __VA_ARGS__)

/* clang-format off */
FARMEM_BINDING_CALLED(DEFINE_CALL)
FARMEM_ALL(CALLED, DEFINE_CALL)
FARMEM_ALL(REDIRECTED, DEFINE_CALL)
FARMEM_ALL(DATA, DEFINE_DATA)
FARMEM_ALL(CHECKS, DEFINE_IF_OFFSET)
/* clang-format on */

struct binding {
	const char *name;
	struct static_call_key *key;
	void *trampoline;
	void **pointer; /* for data */
};

#define CALL(f) { #f, &STATIC_CALL_KEY(farmem_##f), STATIC_CALL_TRAMP_ADDR(farmem_##f) },
#define NAME(f) { #f },
#define DATA(type, variable) { #variable, .pointer = (void **)&kdata(variable) },

static const struct binding first[] = { FARMEM_BINDING_CALLED(CALL) };
static const struct binding used[] = { FARMEM_ALL(CALLED, CALL) FARMEM_ALL(DATA, DATA) };
static const struct binding traced[] = { FARMEM_ALL(REDIRECTED, CALL) FARMEM_ALL(WATCHED, NAME) };

int farmem_misfit(const char *name, const char *wrong)
{
	pr_err("%s %s in this kernel\n", name, wrong);
	return -ENOEXEC;
}

/* A kprobe is the one exported way from a name to an address. */
static int bind_lookup(void)
{
	struct kprobe probe = { .symbol_name = "kallsyms_on_each_match_symbol",
				.flags = KPROBE_FLAG_DISABLED };
	int err = register_kprobe(&probe);

	if (err) {
		pr_err("cannot place a kprobe (%d): needs CONFIG_KPROBES and no lockdown\n", err);
		return err;
	}
	unregister_kprobe(&probe);
	static_call_update(farmem_kallsyms_on_each_match_symbol,
			   (typeof(&kallsyms_on_each_match_symbol))probe.addr);
	return 0;
}

struct matches {
	unsigned int nr;
	unsigned long address;
};

static int count_match(void *data, unsigned long address)
{
	struct matches *matches = data;

	matches->nr++;
	matches->address = address;
	return 0;
}

/* Other modules' symbols do not count. */
static struct matches look_up(const char *name)
{
	struct matches matches = {};

	kcall(kallsyms_on_each_match_symbol)(count_match, name, &matches);
	return matches;
}

bool farmem_symbol_exists(const char *name)
{
	return look_up(name).nr;
}

/* Returns 0, and logs why, unless exactly one symbol has @name. Static ones may share theirs. */
unsigned long farmem_symbol(const char *name)
{
	struct matches matches = look_up(name);

	if (matches.nr == 1)
		return matches.address;
	farmem_misfit(name, matches.nr ? "names several symbols" : "has no symbol");
	return 0;
}

static int bind_symbol(const struct binding *binding)
{
	void *address = (void *)farmem_symbol(binding->name);

	if (!address)
		return -ENOEXEC;
	if (binding->pointer)
		*binding->pointer = address;
	else
		__static_call_update(binding->key, binding->trampoline, address);
	return 0;
}

/* GCC may send some callers to a special copy or a part of a function, past its ftrace site. */
static bool is_cloned(const char *name)
{
	static const char *const suffixes[] = {
		".constprop.0",	       ".isra.0",	 ".part.0", ".constprop.0.isra.0",
		".part.0.constprop.0", ".part.0.isra.0",
	};
	char clone[KSYM_NAME_LEN];

	for (int i = 0; i < ARRAY_SIZE(suffixes); i++) {
		snprintf(clone, sizeof(clone), "%s%s", name, suffixes[i]);
		if (farmem_symbol_exists(clone))
			return true;
	}
	return false;
}

/* Entering just past the ftrace site reaches the original without a second redirect. */
static int bind_traced(const struct binding *binding)
{
	unsigned long address = farmem_symbol(binding->name), site;

	if (!address)
		return -ENOEXEC;
	if (is_cloned(binding->name))
		return farmem_misfit(binding->name, "has a clone that ftrace would miss");
	site = kcall(ftrace_location)(address);
	if (!site)
		return farmem_misfit(binding->name, "cannot be traced");
	if (binding->key)
		__static_call_update(binding->key, binding->trampoline,
				     (void *)site + MCOUNT_INSN_SIZE);
	return 0;
}

static int bind_all(const struct binding *bindings, size_t nr, int (*bind)(const struct binding *))
{
	int err = 0;

	for (size_t i = 0; i < nr; i++)
		err = bind(&bindings[i]) ?: err;
	return err;
}

/*
 * Public structures and inline functions come from the headers. With CONFIG_MODVERSIONS, Linux
 * would load a module that was built with those of another release.
 */
static int check_release(void)
{
	if (!strcmp(init_utsname()->release, UTS_RELEASE))
		return 0;
	pr_err("the module was built for Linux " UTS_RELEASE ": build it for %s\n",
	       init_utsname()->release);
	return -ENOEXEC;
}

#define RUN_TRIAL(trial) err = trial() ? err : farmem_misfit(#trial "()", "fails");
#define RUN_IF_TRIAL(kind, ...) FARMEM_IF(TRIAL, kind, RUN_TRIAL, __VA_ARGS__)

static int bind_lists(void)
{
	int err = bind_all(first, ARRAY_SIZE(first), bind_symbol);

	if (err)
		return err;
	err = farmem_types_check();
	err = bind_all(used, ARRAY_SIZE(used), bind_symbol) ?: err;
	err = bind_all(traced, ARRAY_SIZE(traced), bind_traced) ?: err;
	if (err)
		return err;
	FARMEM_ALL(CHECKS, RUN_IF_TRIAL)
	return err;
}

int farmem_symbols_bind(void)
{
	int err = check_release() ?: bind_lookup();

	if (err)
		return err;
	err = bind_lists();
	if (err == -ENOEXEC)
		pr_err("refusing this kernel: farmem " FARMEM_RELEASE
		       " works on Linux " FARMEM_SERIES ", as Debian builds them\n");
	return err;
}
