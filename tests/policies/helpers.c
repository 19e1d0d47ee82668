// SPDX-License-Identifier: GPL-2.0
/* policy-helpers: prints the name of each helper that the verifier lets a hook call. */
#include <bpf/bpf.h>
#include <bpf/btf.h>
#include <err.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

static int open_module_btf(void)
{
	for (__u32 id = 0; !bpf_btf_get_next_id(id, &id);) {
		char name[64] = "";
		struct bpf_btf_info info = { .name = (__u64)name, .name_len = sizeof(name) };
		__u32 size = sizeof(info);
		int fd = bpf_btf_get_fd_by_id(id);

		if (fd >= 0 && !bpf_btf_get_info_by_fd(fd, &info, &size) && !strcmp(name, "farmem"))
			return fd;
		close(fd);
	}
	errx(1, "the module is not loaded");
}

/* The call has no arguments, so a helper is known if the verifier gets as far as those. */
static bool is_offered(int helper, int module, int ops)
{
	const struct bpf_insn code[] = {
		{ .code = BPF_JMP | BPF_CALL, .imm = helper },
		{ .code = BPF_ALU64 | BPF_MOV | BPF_K },
		{ .code = BPF_JMP | BPF_EXIT },
	};
	char log[4096] = "";
	LIBBPF_OPTS(bpf_prog_load_opts, options, .attach_btf_id = ops, .attach_btf_obj_fd = module,
		    .log_buf = log, .log_size = sizeof(log), .log_level = 1);
	int fd = bpf_prog_load(BPF_PROG_TYPE_STRUCT_OPS, NULL, "GPL", code, 3, &options);

	if (fd >= 0)
		close(fd);
	else if (!*log)
		err(1, "cannot reach the verifier");
	return !strstr(log, "cannot use helper") && !strstr(log, "unknown func") &&
	       !strstr(log, "invalid func");
}

int main(void)
{
	struct btf *kernel = btf__load_vmlinux_btf();
	struct btf *own = kernel ? btf__load_module_btf("farmem", kernel) : NULL;
	const struct btf_type *helpers;
	int module = open_module_btf(), ops;

	if (!own)
		err(1, "cannot read the module's BTF");
	ops = btf__find_by_name_kind(own, "farmem_ops", BTF_KIND_STRUCT);
	helpers = btf__type_by_id(kernel,
				  btf__find_by_name_kind(kernel, "bpf_func_id", BTF_KIND_ENUM));
	for (int i = 0; i < btf_vlen(helpers); i++) {
		const struct btf_enum *helper = btf_enum(helpers) + i;

		if (is_offered(helper->val, module, ops))
			printf("bpf_%s\n",
			       btf__name_by_offset(kernel, helper->name_off) + strlen("BPF_FUNC_"));
	}
	return 0;
}
