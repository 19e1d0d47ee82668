/* SPDX-License-Identifier: GPL-2.0 */
/* Access patterns. Each is the same sequence of pages every time, whoever follows it. */
#ifndef TRACES_H
#define TRACES_H

#include <stddef.h>

/* The places in a program from which it touches memory, each with its own instruction pointer. */
enum site {
	SITE_A,
	SITE_B,
	SITE_C,
};

typedef void touch_fn(size_t page, enum site site);

struct trace {
	const char *name;
	size_t pages;
	void (*follow)(size_t pages, touch_fn *touch);
};

/* NULL if there is none. */
const struct trace *trace_named(const char *name);

#endif
