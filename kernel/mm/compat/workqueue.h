/* SPDX-License-Identifier: GPL-2.0 */
/* The names that 6.17 gave to workqueues. Linux 7.3 warns of those from before. */
#ifndef FARMEM_MM_COMPAT_WORKQUEUE_H
#define FARMEM_MM_COMPAT_WORKQUEUE_H

#include <linux/workqueue.h>

#ifndef FARMEM_HAS_WQ_PERCPU
#define WQ_PERCPU 0
#endif

#ifndef FARMEM_HAS_SYSTEM_DFL_WQ
#define system_dfl_wq system_unbound_wq
#endif

#endif
