/* SPDX-License-Identifier: GPL-2.0 */
/* Module parameters that turn a mechanism off, so that a benchmark can show what it is worth. */
#ifndef FARMEM_SWITCHES_H
#define FARMEM_SWITCHES_H

#include <linux/types.h>

struct farmem_switches {
	bool batching;
	bool direct_io;
	bool frame_caches;
	bool pipelining;
	bool shadows;
};

extern struct farmem_switches farmem_switches;

#endif
