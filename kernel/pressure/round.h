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

/**
 * farmem_rounds_init() - set up an attachment's rounds and its table of services
 * @att: the attachment
 *
 * Context: Before @att is in use. May sleep.
 * Return: 0 or -ENOMEM.
 */
int farmem_rounds_init(struct farmem_attachment *att);

/**
 * farmem_rounds_stop() - stop the trim worker for good, and stop tracking all services
 * @att: the attachment
 *
 * Context: Sleeps. The watch and the scanner must have stopped.
 */
void farmem_rounds_stop(struct farmem_attachment *att);

/**
 * farmem_rounds_destroy() - free what farmem_rounds_init() allocated
 * @att: an attachment that has stopped, or never started
 *
 * Context: Process context.
 */
void farmem_rounds_destroy(struct farmem_attachment *att);

/**
 * farmem_round_if_due() - run a round if one is due
 * @att: the attachment
 *
 * A round updates the outlook. If services are tracked, it also has the controller set their
 * budgets, and queues a trim if one is needed.
 *
 * Context: Only the watch, which serialises rounds. Sleeps.
 * Return: The jiffies until the next round, or MAX_JIFFY_OFFSET if services are not tracked.
 */
unsigned long farmem_round_if_due(struct farmem_attachment *att);

/**
 * farmem_trim_work() - bring every service of an attachment down to its budgets
 * @work: the trim member of a struct farmem_rounds
 *
 * Context: A worker on farmem_wq. Sleeps. Takes walk locks.
 */
void farmem_trim_work(struct work_struct *work);

#endif
