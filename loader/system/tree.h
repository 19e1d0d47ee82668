/* SPDX-License-Identifier: GPL-2.0 */
/* Searching a part of the tree of cgroups, and going on to see those that are made there later. */
#ifndef FARMEMCTL_TREE_H
#define FARMEMCTL_TREE_H

#include <jansson.h>
#include <stdbool.h>

/* @path is without the mount point. Returns whether to search the cgroup's children too. */
typedef bool tree_visit(const char *path, void *context);

struct tree_watch {
	tree_visit *visit;
	void *context;
	int fd; /* readable when tree_watch_update() has work; -1 while closed */
	json_t *paths; /* by the number of their watch */
	json_t *watches; /* by their path */
};

/* Visits the root's children, and so on down. A parent comes before its children. */
int tree_search(tree_visit *visit, void *context);

/*
 * The first searches likewise, from scratch. The second visits what was made since, and does not
 * wait. No cgroup is missed, but one may be visited again. If either fails, it has still visited
 * all that exist now, but later ones may be missed.
 */
int tree_watch_open(struct tree_watch *watch);
int tree_watch_update(struct tree_watch *watch);
void tree_watch_close(struct tree_watch *watch);

#endif
