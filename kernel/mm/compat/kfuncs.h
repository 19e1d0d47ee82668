/* SPDX-License-Identifier: GPL-2.0 */
#ifndef FARMEM_MM_COMPAT_KFUNCS_H
#define FARMEM_MM_COMPAT_KFUNCS_H

#include <linux/btf.h>

/* The flag of a kfunc whose pointers the verifier must vouch for. It went when all became such. */
#ifdef KF_TRUSTED_ARGS
#define FARMEM_KF_TRUSTED KF_TRUSTED_ARGS
#else
#define FARMEM_KF_TRUSTED 0
#endif

#endif
