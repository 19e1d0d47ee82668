// SPDX-License-Identifier: GPL-2.0
/*
 * kill-at N COMMAND...: kills COMMAND as it enters its Nth system call that can
 * change the machine. To be killed between two of those is to be killed at the
 * second, so counting N up tries every point. Exits with 137 if it got that far.
 */
#include <err.h>
#include <linux/bpf.h>
#include <signal.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <sys/ptrace.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include "kernel/uapi/farmem.h"
#include "kernel/uapi/farmem_rdma.h"

#define SYSCALL_STOP (SIGTRAP | 0x80)

static bool is_pool_change(pid_t child, uint64_t control)
{
	uint64_t field = control + offsetof(struct farmem_backend_control, command);

	return (uint32_t)ptrace(PTRACE_PEEKDATA, child, field, 0) != FARMEM_RDMA_STATUS;
}

static bool changes_something(pid_t child, const struct __ptrace_syscall_info *call)
{
	const uint64_t *args = call->entry.args;

	switch (call->entry.nr) {
	case SYS_bpf:
		return args[0] == BPF_OBJ_PIN || args[0] == BPF_LINK_CREATE ||
		       args[0] == BPF_LINK_UPDATE || args[0] == BPF_LINK_DETACH ||
		       args[0] == BPF_MAP_UPDATE_ELEM;
	case SYS_ioctl:
		if (args[1] == FARMEM_IOC_BACKEND_CONTROL)
			return is_pool_change(child, args[2]);
		return args[1] == FARMEM_IOC_ATTACH || args[1] == FARMEM_IOC_DETACH ||
		       args[1] == FARMEM_IOC_BACKEND_ADD || args[1] == FARMEM_IOC_BACKEND_REMOVE;
	case SYS_write:
	case SYS_mkdir:
	case SYS_rmdir:
	case SYS_symlink:
	case SYS_rename:
	case SYS_unlink:
	case SYS_unlinkat:
	case SYS_mount:
	case SYS_swapon:
	case SYS_swapoff:
	case SYS_finit_module:
		return true;
	default:
		return false;
	}
}

static bool is_entering_change(pid_t child)
{
	struct __ptrace_syscall_info call;

	return ptrace(PTRACE_GET_SYSCALL_INFO, child, sizeof(call), &call) > 0 &&
	       call.op == PTRACE_SYSCALL_INFO_ENTRY && changes_something(child, &call);
}

int main(int argc, char **argv)
{
	long left = argc > 2 ? strtol(argv[1], NULL, 10) : 0;
	int status, pending = 0;
	pid_t child;

	if (left < 1)
		errx(2, "usage: kill-at N COMMAND...");
	child = fork();
	if (!child) {
		ptrace(PTRACE_TRACEME, 0, 0, 0);
		execvp(argv[2], argv + 2);
		err(127, "%s", argv[2]);
	}
	waitpid(child, &status, 0);
	ptrace(PTRACE_SETOPTIONS, child, 0, PTRACE_O_TRACESYSGOOD | PTRACE_O_EXITKILL);

	while (WIFSTOPPED(status)) {
		if (left)
			ptrace(PTRACE_SYSCALL, child, 0, pending);
		else
			kill(child, SIGKILL);
		waitpid(child, &status, 0);
		pending = WSTOPSIG(status) == SYSCALL_STOP ? 0 : WSTOPSIG(status);
		if (WIFSTOPPED(status) && !pending && is_entering_change(child))
			left--;
	}
	return WIFSIGNALED(status) ? 128 + WTERMSIG(status) : WEXITSTATUS(status);
}
