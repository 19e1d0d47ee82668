/* SPDX-License-Identifier: GPL-2.0 */
#ifndef FARMEMCTL_CHART_H
#define FARMEMCTL_CHART_H

#include <jansson.h>
#include <stdio.h>

/*
 * Draws the faults, reads and writes of `simulate` against the budget. Each of @results has a
 * "curve" with the smallest budget first. The last result is the optimum.
 */
void chart_draw(FILE *out, const char *title, const json_t *results);

#endif
