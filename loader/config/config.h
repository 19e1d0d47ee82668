/* SPDX-License-Identifier: GPL-2.0 */
/*
 * A configuration is a JSON array of sections. Each is an object with its
 * "section" (backend, attach or pods), "name", "file", "line" and "last_line", and with its
 * keys as text in one spelling; "set" is an array. "lines" has an array of
 * line numbers for each key. NULL comes after a fail().
 */
#ifndef FARMEMCTL_CONFIG_H
#define FARMEMCTL_CONFIG_H

#include <jansson.h>

#include "loader/base/lock.h"
#include "loader/cli/cli.h"

#define CONFIG_FORMAT 1
#define CONFIG_DIR "/etc/farmem"
#define CONFIG_PATH CONFIG_DIR "/farmem.conf"
/* What is in force. Units are followed from this, so editing the file cannot disturb them. */
#define APPLIED_PATH RUN_DIR "/applied.conf"

/* config.c looks at nothing but the text. @path is for messages. */
json_t *config_parse(const char *text, const char *path);

/* Adds a later file's sections. One takes the place of its namesake whole, and has "replaces". */
int config_merge(json_t *config, const json_t *later);

bool section_is_backend(const json_t *section);
bool section_is_attach(const json_t *section);

/* False for offload = never, which makes an exception to a pattern. */
bool section_offloads(const json_t *section);

/* The section as the options of a command. @args borrows from it. */
void section_args(const json_t *section, struct args *args);

/* The line on which @key has its value number @index. */
unsigned long long section_line(const json_t *section, const char *key, size_t index);

/* Returns 0 if @check passes, or else the line of the key that makes it fail. */
unsigned long long section_check(const json_t *config, const json_t *section,
				 int (*check)(const json_t *config, const json_t *section));

/* Rewords the last failure for a user of the file: the option --size is the key size there. */
void config_reword_failure(void);

/* Does that, puts the file and the line before it, and returns NULL. */
json_t *config_fail(const char *path, unsigned long long line);

/* The section of that kind and name, or NULL. */
json_t *config_find(const json_t *config, const char *kind, const char *name);

/* Takes out that very section, if @config has it. */
void config_remove(json_t *config, const json_t *section);

/* FILE:LINE, for the caller to free. */
char *section_place(const json_t *section);

/* These give text that reads back the same, for the caller to free. */
char *section_text(const json_t *section);
char *config_text(const json_t *config);
char *config_size(uint64_t bytes);

/* Of the backends in @list, the sections that @config has; and the first name that needs one. */
json_t *config_backends(const json_t *config, const char *list);
char *config_undeclared(const json_t *config, const char *list);

/*
 * file.c. The file, and then its drop-ins, PATH.d/NAME.conf. A blank file is an error, but a blank
 * drop-in is not. A missing file that is @optional has no sections, unless a link leads to it, or
 * it has no drop-ins and a configuration is in force.
 */
json_t *config_read(const char *path, bool optional);

/* The same files before they are merged: an array with a configuration for each. */
json_t *config_read_apart(const char *path, bool optional);

/* check.c. The same, for a file to be applied: its backends and policies must be usable. */
json_t *config_read_checked(const char *path, bool optional);

/* Whether the backends in @list are declared, and in a valid order. */
int config_check_tiers(const json_t *config, const char *list);

/* Both use file_replace(). The second keeps the rest of it; either may be NULL. */
int config_write(const char *path, const json_t *config);
int config_replace(const char *path, const json_t *old_section, const json_t *new_section);

#endif
