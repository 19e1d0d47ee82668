// SPDX-License-Identifier: GPL-2.0
#include <linux/ftrace.h>
#include <linux/kallsyms.h>
#include <linux/kprobes.h>

#include "mm/linux.h"
#include "mm/symbols.h"

#define FARMEM_DEFINE_CALL(f) DEFINE_STATIC_CALL_NULL(farmem_##f, f);
FARMEM_ALL(REDIRECTED, FARMEM_DEFINE_CALL)
FARMEM_ALL(CALLED, FARMEM_DEFINE_CALL)
FARMEM_BTF_FUNCTIONS(FARMEM_DEFINE_CALL)
FARMEM_DEFINE_CALL(kallsyms_lookup_name)
FARMEM_DEFINE_CALL(ftrace_location)

#define DEFINE_DATA(type, name) typeof(type) *kdata(name) __ro_after_init;
FARMEM_ALL(DATA, DEFINE_DATA)

struct binding {
	const char *name;
	struct static_call_key *key;
	void *trampoline;
};

#define BINDING(f) { #f, &STATIC_CALL_KEY(farmem_##f), STATIC_CALL_TRAMP_ADDR(farmem_##f) },

static const struct binding for_btf[] = { FARMEM_BTF_FUNCTIONS(BINDING) };
static const struct binding called[] = { BINDING(ftrace_location) FARMEM_ALL(CALLED, BINDING) };
static const struct binding redirected[] = { FARMEM_ALL(REDIRECTED, BINDING) };

/* A kprobe is the one exported way from a name to an address. */
static int bind_lookup(void)
{
	struct kprobe probe = { .symbol_name = "kallsyms_lookup_name",
				.flags = KPROBE_FLAG_DISABLED };
	int err = register_kprobe(&probe);

	if (err) {
		pr_err("cannot place a kprobe (%d): needs CONFIG_KPROBES and no lockdown\n", err);
		return err;
	}
	unregister_kprobe(&probe);
	static_call_update(farmem_kallsyms_lookup_name, (typeof(&kallsyms_lookup_name))probe.addr);
	return 0;
}

unsigned long farmem_symbol(const char *name)
{
	unsigned long address = kcall(kallsyms_lookup_name)(name);

	if (!address)
		pr_err("this kernel has no symbol %s: needs Linux 6.12 with CONFIG_KALLSYMS_ALL\n",
		       name);
	return address;
}

static int bind_called(const struct binding *bindings, unsigned int nr)
{
	for (const struct binding *binding = bindings; binding < bindings + nr; binding++) {
		unsigned long address = farmem_symbol(binding->name);

		if (!address)
			return -ENOENT;
		__static_call_update(binding->key, binding->trampoline, (void *)address);
	}
	return 0;
}

/* Entering just past the ftrace site reaches the original without a second redirect. */
static int bind_original(const struct binding *binding)
{
	unsigned long address = farmem_symbol(binding->name);
	unsigned long site = address ? kcall(ftrace_location)(address) : 0;

	if (!site) {
		pr_err("ftrace cannot redirect %s in this kernel\n", binding->name);
		return -ENOENT;
	}
	__static_call_update(binding->key, binding->trampoline, (void *)site + MCOUNT_INSN_SIZE);
	return 0;
}

#define BIND_DATA(type, name) &&(kdata(name) = (void *)farmem_symbol(#name))

size_t koffset(cpuset, effective_mems) __ro_after_init;

int farmem_symbols_bind(void)
{
	int err = bind_lookup() ?: bind_called(for_btf, ARRAY_SIZE(for_btf));

	if (!err)
		err = farmem_prototypes_check() ?: bind_called(called, ARRAY_SIZE(called));
	for (int i = 0; !err && i < ARRAY_SIZE(redirected); i++)
		err = bind_original(&redirected[i]);
	if (err)
		return err;
	if (!(true FARMEM_ALL(DATA, BIND_DATA)))
		return -ENOENT;
	return farmem_field_find("cpuset", "effective_mems", sizeof(nodemask_t),
				 &koffset(cpuset, effective_mems));
}
