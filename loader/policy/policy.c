// SPDX-License-Identifier: GPL-2.0
#include "loader/policy/policy.h"

#include <ctype.h>
#include <dirent.h>
#include <elf.h>
#include <errno.h>
#include <fcntl.h>
#include <libgen.h>
#include <limits.h>
#include <string.h>
#include <sys/stat.h>

#include "bpf/farmem_abi.h"
#include "loader/base/report.h"
#include "loader/base/text.h"
#include "loader/policy/bpf_log.h"
#include "loader/policy/maps.h"
#include "loader/system/control.h"

#define SUFFIX ".bpf.o"
#define MAX_FILE_BYTES (64 << 20)
#define COMPILE "compile it with clang -target bpf -mcpu=v3 -g -O2 -c"

int policy_abi_version(void)
{
	return FARMEM_ABI_VERSION;
}

/* Found from the program's own place, so that one build serves under any PREFIX. */
const char *policy_directory(void)
{
	static char directory[PATH_MAX];
	char *program __free = realpath("/proc/self/exe", NULL);
	const char *prefix = program ? dirname(dirname(program)) : "/usr";

	snprintf(directory, sizeof(directory), "%s/policies", prefix); /* in the build tree */
	if (access(directory, F_OK))
		snprintf(directory, sizeof(directory), "%s/lib/farmem/policies", prefix);
	return directory;
}

/* The file's name, less its suffix, in the letters that the kernel allows. */
static void name_after(const char *path, char name[FARMEM_NAME_LEN])
{
	const char *file = strrchr(path, '/') ? strrchr(path, '/') + 1 : path;
	const char *suffix = ends_with(file, SUFFIX) ? SUFFIX : ends_with(file, ".o") ? ".o" : "";
	int len = (int)(strlen(file) - strlen(suffix));

	snprintf(name, FARMEM_NAME_LEN, "%.*s", len ?: INT_MAX, file);
	for (char *letter = name; *letter; letter++)
		if (!isalnum((unsigned char)*letter) && !strchr("_.-", *letter))
			*letter = '_';
}

static int is_policy_file(const struct dirent *entry)
{
	return entry->d_name[0] != '.' && ends_with(entry->d_name, SUFFIX);
}

json_t *policy_names(void)
{
	json_t *names = json_array();
	struct dirent **entries __free = NULL;
	int nr = scandir(policy_directory(), &entries, is_policy_file, alphasort);

	if (nr < 0)
		exit_unless_absent(policy_directory());
	for (int i = 0; i < nr; i++) {
		char *file = entries[i]->d_name;

		file[strlen(file) - strlen(SUFFIX)] = '\0';
		json_array_append_new(names, json_text(file));
		free(entries[i]);
	}
	return names;
}

static int fail_unknown(const char *name)
{
	json_auto_t *names = policy_names();
	char *choices __free = NULL;
	json_t *choice;
	size_t i;

	json_array_foreach(names, i, choice)
		list_append(&choices, json_string_value(choice));
	list_append(&choices, BUILTIN_POLICY);
	return fail_usage("no policy '%s' in %s; give the path of a .bpf.o, or choose from: %s",
			  name, policy_directory(), choices);
}

/* libbpf would hang on a FIFO, and is cryptic about the usual mistakes. */
static int check_file(const char *path)
{
	int fd __close = open(path, O_RDONLY | O_CLOEXEC | O_NONBLOCK | O_NOCTTY);
	Elf64_Ehdr header;
	struct stat st;

	if (fd < 0)
		exit_if_exhausted(path);
	if (fd < 0 || fstat(fd, &st))
		return fail("%m");
	if (!S_ISREG(st.st_mode))
		return fail("it is not a regular file");
	if (st.st_size > MAX_FILE_BYTES)
		return fail("it is larger than %s", size_text(MAX_FILE_BYTES));
	if (read(fd, &header, sizeof(header)) != sizeof(header) ||
	    memcmp(header.e_ident, ELFMAG, SELFMAG) != 0 || header.e_machine != EM_BPF)
		return fail("it is not a BPF object; " COMPILE);
	return 0;
}

static const struct btf_type *ops_type(const struct policy *policy, const struct bpf_map *map)
{
	return btf__type_by_id(bpf_object__btf(policy->object), bpf_map__btf_value_type_id(map));
}

/* By name, as the policy may have been compiled against an older struct farmem_ops. */
static void *ops_field(const struct policy *policy, const char *name, size_t size)
{
	const struct btf *btf = bpf_object__btf(policy->object);
	const struct btf_type *type = ops_type(policy, policy->ops);
	const struct btf_member *member = btf_members(type);
	size_t ops_size;
	char *ops = bpf_map__initial_value(policy->ops, &ops_size);

	for (int i = 0; i < btf_vlen(type); i++, member++) {
		size_t offset = btf_member_bit_offset(type, i) / 8;

		if (!strcmp(btf__name_by_offset(btf, member->name_off) ?: "", name) &&
		    btf__resolve_size(btf, member->type) == (__s64)size &&
		    offset + size <= ops_size)
			return ops + offset;
	}
	return NULL;
}

static int find_ops(struct policy *policy)
{
	const struct btf *btf = bpf_object__btf(policy->object);
	struct bpf_map *map;

	bpf_object__for_each_map(map, policy->object) {
		if (bpf_map__type(map) != BPF_MAP_TYPE_STRUCT_OPS ||
		    strcmp(btf__name_by_offset(btf, ops_type(policy, map)->name_off),
			   "farmem_ops") != 0)
			continue;
		if (policy->ops)
			return fail(
				"it defines more than one struct farmem_ops; keep one in a file");
		policy->ops = map;
	}
	if (!policy->ops)
		return fail("it defines no struct farmem_ops; define one in .struct_ops.link");
	if (!(bpf_map__map_flags(policy->ops) & BPF_F_LINK))
		return fail("its struct farmem_ops is in .struct_ops; move it to .struct_ops.link");
	if (!ops_field(policy, "abi_version", sizeof(__u32)) ||
	    !ops_field(policy, "cgroup_id", sizeof(__u64)) ||
	    !ops_field(policy, "name", FARMEM_POLICY_NAME_LEN))
		return fail("its struct farmem_ops is not farmem's; include farmem's headers");
	return 0;
}

/* libbpf keeps a hook's program in the hook's place until it loads them. */
const struct bpf_program *policy_hook(const struct policy *policy, const char *name)
{
	void *const *hook = ops_field(policy, name, sizeof(void *));
	struct bpf_program *program;

	bpf_object__for_each_program(program, policy->object)
		if (hook && *hook == program)
			return program;
	return NULL;
}

static bool has_hook(const struct policy *policy, const char *name)
{
	return policy_hook(policy, name);
}

static int check_role(const struct policy *policy)
{
	static const char *const choosing[] = { "fault",	  "scan",   "promote",
						"scan_end",	  "evict",  "lap_end",
						"budget_changed", "marked", "arrived",
						"place",	  "left" };

	if (!policy->is_controller && (has_hook(policy, "control") || has_hook(policy, "missed")))
		return fail("it has a controller's hooks; give it as --controller");
	if (policy->is_controller && !has_hook(policy, "control"))
		return fail("it has no control hook; give it as a policy");
	for (size_t i = 0; policy->is_controller && i < ARRAY_SIZE(choosing); i++)
		if (has_hook(policy, choosing[i]))
			return fail("a controller's %s hook would never run; move that to a policy",
				    choosing[i]);
	return 0;
}

static void find_description(struct policy *policy)
{
	const struct bpf_map *map = bpf_object__find_map_by_name(policy->object, ".rodata.about");
	size_t size = 0;
	const char *text = map ? bpf_map__initial_value(map, &size) : NULL;

	if (text && memchr(text, '\0', size))
		policy->description = text;
}

static int find_params(struct policy *policy)
{
	size_t size = 0;
	void *values;

	policy->params_map = bpf_object__find_map_by_name(policy->object, PARAMS_SECTION);
	if (!policy->params_map)
		return 0;
	values = bpf_map__initial_value(policy->params_map, &size);
	return params_read(&policy->params, bpf_object__btf(policy->object), values, size);
}

static int read_object(struct policy *policy)
{
	if (check_file(policy->path))
		return -1;
	bpf_log_begin();
	policy->object = bpf_object__open_file(policy->path, NULL);
	if (!policy->object) {
		char *cause __free = bpf_log_cause(errno);

		return fail("%s; " COMPILE, cause);
	}
	if (!bpf_object__btf(policy->object))
		return fail("it has no BTF; " COMPILE);
	find_description(policy);
	return find_ops(policy) ?: check_role(policy) ?: find_params(policy);
}

bool policy_is_path(const char *spec)
{
	return strchr(spec, '/') || ends_with(spec, ".o") || ends_with(spec, ".c");
}

int policy_open(const char *spec, struct policy *policy)
{
	bool is_path = policy_is_path(spec);

	*policy = (struct policy){ .description = "" };
	name_after(spec, policy->name);
	if (!strcmp(spec, BUILTIN_POLICY)) {
		policy->description = "The module's own clock, which also replaces a failed policy";
		return 0;
	}

	policy->path = is_path ? format_text("%s", spec) :
				 format_text("%s/%s" SUFFIX, policy_directory(), spec);
	if (!is_path && access(policy->path, F_OK) && (errno == ENOENT || errno == ENAMETOOLONG))
		return fail_unknown(spec);
	if (read_object(policy))
		return fail("cannot use the policy %s: %s", policy->path, failure());
	return 0;
}

int controller_open(const char *spec, struct policy *controller)
{
	*controller = (struct policy){ .description = "", .is_controller = true };
	name_after(spec, controller->name);
	if (policy_is_path(spec))
		controller->path = format_text("%s", spec);
	else if (!strcmp(spec, DEFAULT_CONTROLLER))
		controller->path =
			format_text("%s/controllers/%s" SUFFIX, policy_directory(), spec);
	else
		return fail_usage(
			"no controller '%s'; give the path of a .bpf.o, or " DEFAULT_CONTROLLER,
			spec);
	if (read_object(controller))
		return fail("cannot use the controller %s: %s", controller->path, failure());
	return 0;
}

void policy_close(struct policy *policy)
{
	bpf_object__close(policy->object);
	free(policy->path);
	*policy = (struct policy){ 0 };
}

int policy_check_abi(const struct policy *policy, unsigned int newest, const char *runner)
{
	__u32 abi;

	memcpy(&abi, ops_field(policy, "abi_version", sizeof(abi)), sizeof(abi));
	if (abi && abi <= newest)
		return 0;
	return fail("the %s %s is for ABI version %u, but the %s has %u; compile it "
		    "against this release's headers",
		    policy_role(policy), policy->path, abi, runner, newest);
}

static int check_abi(const struct policy *policy)
{
	struct farmem_version module = { 0 };

	control_call(FARMEM_IOC_VERSION, &module);
	return policy_check_abi(policy, module.policy_abi, "module");
}

/* libbpf would say only that something is not supported. */
static int check_module_hooks(const struct policy *policy)
{
	static const char *const newer[] = { "arrived", "place", "left" };

	for (size_t i = 0; control_is_version_1() && i < ARRAY_SIZE(newer); i++) {
		char *hook __free = format_text("the hook '%s'", newer[i]);

		if (has_hook(policy, newer[i]))
			return control_fail_too_old(hook);
	}
	return 0;
}

static void note_idle_programs(const struct policy *policy)
{
	struct bpf_program *program;

	bpf_object__for_each_program(program, policy->object)
		if (bpf_program__type(program) != BPF_PROG_TYPE_STRUCT_OPS)
			note("the program '%s' in %s is not a hook, and will not run; load it from a "
			     "file of its own, with the maps that are pinned under the attachment",
			     bpf_program__name(program), policy->path);
}

int policy_load(struct policy *policy, uint64_t cgroup_id)
{
	char *cause __free = NULL;
	__u32 *flags;
	int err;

	if (!policy->object)
		return 0;
	if (check_abi(policy) || check_module_hooks(policy) || maps_keep(policy, cgroup_id))
		return -1;
	note_idle_programs(policy);
	memcpy(ops_field(policy, "cgroup_id", sizeof(cgroup_id)), &cgroup_id, sizeof(cgroup_id));
	memcpy(ops_field(policy, "name", FARMEM_POLICY_NAME_LEN), policy->name,
	       FARMEM_POLICY_NAME_LEN);
	/* That module refuses the flag, and any policy works with hooks that take turns. */
	flags = ops_field(policy, "flags", sizeof(*flags));
	if (flags && control_is_version_1())
		*flags &= ~FARMEM_CONCURRENT;

	bpf_log_begin();
	progress_begin("Verifying the policy", NULL, NULL);
	err = bpf_object__load(policy->object);
	progress_end();
	if (!err)
		return 0;
	if (err == -EMFILE)
		return fail("cannot load the %s %s: %s; raise ulimit -n", policy_role(policy),
			    policy->path, strerror(EMFILE));
	cause = bpf_log_cause(err);
	return fail("cannot load the %s %s: %s%s", policy_role(policy), policy->path, cause,
		    verbose ? "" : "; --verbose shows the log");
}
