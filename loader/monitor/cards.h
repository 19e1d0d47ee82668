/* SPDX-License-Identifier: GPL-2.0 */
/* The machine's RDMA cards. */
#ifndef FARMEMCTL_CARDS_H
#define FARMEMCTL_CARDS_H

/* Fails, with a cause and a remedy, unless an rdma backend could use one of their ports. */
int cards_check(void);

#endif
