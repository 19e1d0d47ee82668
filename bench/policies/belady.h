/* SPDX-License-Identifier: GPL-2.0 */
#ifndef BELADY_H
#define BELADY_H

#include <stddef.h>

/* The fewest pages that must be read back to serve @accesses from @frames. First uses are free. */
size_t belady_reads(const size_t *accesses, size_t count, size_t pages, size_t frames);

#endif
