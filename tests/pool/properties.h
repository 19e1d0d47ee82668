/* SPDX-License-Identifier: GPL-2.0 */
#ifndef POOL_PROPERTIES_H
#define POOL_PROPERTIES_H

#include <stdbool.h>
#include <stddef.h>

/* These abort if the parser breaks a promise. They return whether it took the input. */
bool check_message(const void *bytes, size_t size, bool padded);
bool check_address(const void *bytes, size_t size);

#endif
