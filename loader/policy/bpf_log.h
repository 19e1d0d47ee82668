/* SPDX-License-Identifier: GPL-2.0 */
/* libbpf's messages are kept, so that a failure can be told in one line. -v shows them all. */
#ifndef FARMEMCTL_BPF_LOG_H
#define FARMEMCTL_BPF_LOG_H

/* Starts afresh. */
void bpf_log_begin(void);

/* The cause of what failed with @error since then. The result is the caller's to free. */
char *bpf_log_cause(int error);

#endif
