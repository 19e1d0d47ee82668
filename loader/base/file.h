/* SPDX-License-Identifier: GPL-2.0 */
/* Files that the operator owns, which may be links and may have any owner. */
#ifndef FARMEMCTL_FILE_H
#define FARMEMCTL_FILE_H

/* Fails if @path is missing because it, or a directory above it, is a link that leads nowhere. */
int file_check_links(const char *path);

/* Whether file_replace() can be expected to work. */
int file_check_writable(const char *path);

/*
 * Changes the text and nothing else: links, owner, group, mode and attributes stay. If the
 * caller is killed, the file has the old text or the new. The caller holds the lock.
 */
int file_replace(const char *path, const char *text);

#endif
