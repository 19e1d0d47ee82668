// SPDX-License-Identifier: GPL-2.0
#include "loader/monitor/cards.h"

#include <fcntl.h>
#include <glob.h>
#include <stdlib.h>
#include <string.h>

#include "loader/base/report.h"
#include "loader/base/text.h"
#include "loader/system/host.h"

#define CARDS "/sys/class/infiniband/"

/* Whether the file @name, in @directory, has @word. */
static bool says(const char *directory, const char *name, const char *word)
{
	char *path __free = format_text("%s/%s", directory, name);
	char line[64];

	return !read_line(AT_FDCWD, path, line, sizeof(line)) && has_word(line, word);
}

static bool has_driver(const char *card, const char *name)
{
	char *link __free = format_text("%s/device/driver", card);
	char *driver __free = realpath(link, NULL);

	return driver && !strcmp(strrchr(driver, '/') + 1, name);
}

/* What the card is, if it is of a kind that can never work; else NULL. */
static const char *unfit_kind(const char *card)
{
	if (says(card, "node_type", "RNIC"))
		return "an iWARP device";
	if (says(card, "node_type", "usNIC"))
		return "a Cisco usNIC";
	if (has_driver(card, "efa"))
		return "an Amazon EFA";
	return has_driver(card, "mana") ? "a Microsoft MANA" : NULL;
}

static int check_port(const char *port)
{
	char *card __free = format_text("%.*s", (int)(strstr(port, "/ports/") - port), port);
	const char *name = card + strlen(CARDS), *kind = unfit_kind(card);

	if (kind)
		return fail("%s is %s, which rdma:// backends cannot use; use a tcp:// backend%s",
			    name, kind,
			    says(card, "node_type", "RNIC") ? ", or put the card in RoCE mode" :
							      "");
	if (says(port, "state", "INIT") && says(port, "link_layer", "InfiniBand"))
		return fail("%s has a link but no subnet manager; run opensm on the fabric", name);
	if (!says(port, "state", "ACTIVE"))
		return fail("no RDMA port is active; see 'rdma link', and bring one up");
	return 0;
}

static bool has_link(const char *port)
{
	return !says(port, "state", "DOWN");
}

int cards_check(void)
{
	glob_t ports;
	int err;

	if (glob(CARDS "*/ports/*", 0, NULL, &ports))
		return fail(
			"there is no RDMA device, which only rdma:// backends need; use a tcp:// "
			"backend, load the card's driver, or try Soft-RoCE: rdma link add rxe0 "
			"type rxe netdev INTERFACE");
	/* The last failure is the one reported, and a port with a link has more to tell. */
	err = check_port(ports.gl_pathv[0]);
	for (size_t i = 1; i < ports.gl_pathc && err; i++)
		if (has_link(ports.gl_pathv[i]))
			err = check_port(ports.gl_pathv[i]);
	globfree(&ports);
	return err ?: module_check(RDMA_MODULE);
}
