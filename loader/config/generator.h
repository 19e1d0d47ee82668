/* SPDX-License-Identifier: GPL-2.0 */
/* Under the name farmem-generator, farmemctl is a systemd generator. */
#ifndef FARMEMCTL_GENERATOR_H
#define FARMEMCTL_GENERATOR_H

#include <jansson.h>

#define GENERATOR_NAME "farmem-generator"

/* Writes the drop-ins into @directory. */
int generator_run(const char *directory);

/* Has systemd run the generator again, if what it wrote last does not suit @config. */
int generator_refresh(const json_t *config);

#endif
