/* SPDX-License-Identifier: GPL-2.0 */
/* The rounds in which a controller sets its services' budgets, and the trims that follow. */
#ifndef FARMEM_ROUND_H
#define FARMEM_ROUND_H

#include "evict/hand.h"

struct farmem_rounds {
	struct farmem_attachment *att;
	unsigned long next; /* in jiffies */
	struct work_struct trim;
	struct farmem_hand hand; /* the trim's */
};

int farmem_rounds_init(struct farmem_attachment *att);
/* After the watch and the scanner have stopped. */
void farmem_rounds_stop(struct farmem_attachment *att);
void farmem_rounds_destroy(struct farmem_attachment *att);

/* For the watch. Makes a round if one is due, and returns the jiffies until the next. */
unsigned long farmem_round_if_due(struct farmem_attachment *att);

void farmem_trim_work(struct work_struct *work);

#endif
