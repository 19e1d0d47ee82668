/* SPDX-License-Identifier: MIT */
/*
 * Hints for ordinary memory that the farmem module pages. They need no heap and
 * no privilege. Without the module they do nothing, and succeed.
 *
 * A hint covers every page that its range touches, and replaces earlier ones
 * there. It stays until then, or until exec: take it off before munmap() or
 * free(). A child does not inherit it.
 *
 * They return 0 or a negative errno: EINVAL for a bad hint or range, and ENOSPC
 * past 4096 hinted ranges in one process.
 */
#ifndef LIBFARMEM_HINTS_H
#define LIBFARMEM_HINTS_H

#include "objects.h" /* for farmem_error() */

#ifdef __cplusplus
extern "C" {
#endif

enum farmem_advice {
	FARMEM_ADVISE_NONE = 0, /* takes a hint or a tag off */
	FARMEM_ADVISE_STREAM = 1, /* each page is used once, and not again soon */
	FARMEM_ADVISE_KEEP = 2, /* the last to go; the budget still holds */
	FARMEM_ADVISE_COLD = 3, /* the first to go */
	FARMEM_ADVISE_SOON = 4, /* about to be used: fetch it now */
};

int farmem_advise(const void *start, size_t length, enum farmem_advice advice);

/* @tag is from 0 to 255, and means what a policy of your own takes it to mean. */
int farmem_tag(const void *start, size_t length, unsigned int tag);

#ifdef __cplusplus
}
#endif

#endif
