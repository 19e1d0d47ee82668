// SPDX-License-Identifier: GPL-2.0
/* BPF, but not a policy. */
#include <farmem/policy.h>

SEC("socket")
int drop_all(void *packet)
{
	return 0;
}
