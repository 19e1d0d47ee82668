/* SPDX-License-Identifier: GPL-2.0 */
/* What user space asks of attachments, and the steps of their lives. */
#ifndef FARMEM_CONTROL_H
#define FARMEM_CONTROL_H

#include "uapi/farmem.h"

int farmem_attach(const struct farmem_attach *attach);
int farmem_detach(struct farmem_detach *detach);
int farmem_status(struct farmem_status *status);
int farmem_places(struct farmem_places *places);

/* A survey lasts until its @owner, an open file, is closed. */
int farmem_survey_begin(const void *owner, const struct farmem_survey_request *request);
void farmem_survey_end(const void *owner);

#endif
