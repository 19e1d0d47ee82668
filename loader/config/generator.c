// SPDX-License-Identifier: GPL-2.0
/*
 * A unit gets a new cgroup each time it starts, so a drop-in makes it want
 * farmem-attach@.service. An ExecStartPre= would be simpler, but would run as
 * root with an environment that the unit's user may control.
 *
 * The ordering matters most at shutdown, when it is reversed: units stop while
 * their backends work, and backends go before their devices and the network.
 * A unit that farmem.service itself waits for cannot be ordered so. Its pages
 * are brought back when farmem.service stops.
 */
#include "loader/config/generator.h"

#include <ctype.h>
#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <sys/stat.h>

#include "loader/backends/backend.h"
#include "loader/backends/pool.h"
#include "loader/base/report.h"
#include "loader/base/text.h"
#include "loader/config/config.h"
#include "loader/config/ordering.h"
#include "loader/config/rules.h"
#include "loader/policy/policy.h"
#include "loader/system/unit.h"

#define OUR_UNIT "farmem.service"
#define DROP_IN "50-farmem.conf"
#define MEMBER_DROP_IN "50-farmem-member.conf"
#define HEADER "# Made by " GENERATOR_NAME " from " CONFIG_PATH ".\n[Unit]\n"
#define FOLLOWER "farmem-attach@%n.service"

/* The follower starts between the end of the unit's old cgroup and the start of its new one. */
static const char late_unit[] = HEADER "Wants=" FOLLOWER "\nAfter=" OUR_UNIT " " FOLLOWER "\n";
/* The follower waits for farmem.service, so an early unit must not wait for the follower. */
static const char early_unit[] = HEADER "Wants=" FOLLOWER "\nBefore=" FOLLOWER "\n";
static const char member[] = HEADER "After=" OUR_UNIT "\n";

/* These two never restart, and the first holds our own units. */
static bool is_permanent(const char *unit)
{
	return has_word("system.slice init.scope", unit);
}

static bool is_followed(const json_t *section)
{
	const char *name = get_text(section, "name");

	return section_is_attach(section) && section_offloads(section) && *name != '/' &&
	       !is_permanent(name);
}

/* As systemd-escape --path does. */
static char *path_unit(const char *path, const char *suffix)
{
	char *unit = format_text("%s", "");

	for (const char *letter = path + 1; *letter; letter++) {
		if (isalnum((unsigned char)*letter) || strchr(*unit ? ":_." : ":_", *letter))
			text_append(&unit, "%c", *letter);
		else if (*letter == '/')
			text_append(&unit, "-");
		else
			text_append(&unit, "\\x%02x", (unsigned char)*letter);
	}
	text_append(&unit, "%s", suffix);
	return unit;
}

/*
 * Any directory above the file may be a mount point, and local-fs.target does not wait for all
 * mounts. With RequiresMountsFor=, one that fails would keep every other backend from being made.
 */
static void add_mounts(char **text, const char *path)
{
	text_append(text, "After=local-fs.target\n");
	for (const char *end = path; (end = strchr(end + 1, '/'));) {
		char *directory __free = format_text("%.*s", (int)(end - path), path);
		char *mount __free = path_unit(directory, ".mount");

		text_append(text, "After=%s\n", mount);
	}
}

static void add_backend_needs(char **text, const json_t *section)
{
	const char *target;
	const struct backend_kind *kind = backend_parse_spec(get_text(section, "spec"), &target);

	if (kind == &rdma_backend || kind == &tcp_backend)
		text_append(text, "Wants=network-online.target\n"
				  "After=network-online.target network.target nss-lookup.target "
				  "farmemd.service local-fs.target\n");
	if (kind == &rdma_backend)
		text_append(text, "After=rdma-hw.target\n");
	/* Any block device may turn out to be on a fabric. */
	if (kind == &block_backend || kind == &file_backend)
		text_append(text, "After=network.target remote-fs-pre.target cryptsetup.target\n");
	if (kind == &block_backend && !strncmp(target, "/dev/", strlen("/dev/"))) {
		char *device __free = path_unit(target, ".device");

		text_append(text, "Wants=%s\nAfter=%s\n", device, device);
	}
	if (kind == &file_backend && *target == '/')
		add_mounts(text, target);
}

/* It names the followed units too, so that it changes whenever any drop-in would. */
static char *our_drop_in(const json_t *config)
{
	char *text = format_text(HEADER);
	json_t *section;
	size_t i;

	json_array_foreach(config, i, section) {
		if (section_is_backend(section))
			add_backend_needs(&text, section);
		if (policy_is_path(get_text(section, "policy")) ||
		    policy_is_path(get_text(section, "controller")))
			text_append(&text, "After=local-fs.target\n");
		if (is_followed(section))
			text_append(&text, "# Follows %s\n", get_text(section, "name"));
	}
	return text;
}

static int write_drop_in(const char *directory, const char *unit, const char *file,
			 const char *text)
{
	char *parent __free = format_text("%s/%s.d", directory, unit);
	char *path __free = format_text("%s/%s", parent, file);
	int fd __close = -1;

	if (!mkdir(parent, 0755) || errno == EEXIST)
		fd = open(path, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0644);
	if (fd < 0 || write(fd, text, strlen(text)) != (ssize_t)strlen(text))
		return fail("cannot write %s: %m", path);
	return 0;
}

/*
 * What farmem.service starts after: by its own file, and by @drop_in. Services of the network and
 * of remote disks come after basic.target, as is the default. A mount may wait for the network to
 * be online, by a unit that another generator has yet to write.
 */
static char *awaited_units(const char *drop_in)
{
	char *units = format_text("swap.target%s",
				  strstr(drop_in, "network.target") ? " basic.target" : "");

	if (strstr(drop_in, ".mount\n"))
		text_append(&units, " network-online.target");
	for (const char *line = drop_in; (line = strstr(line, "\nAfter="));) {
		line += strlen("\nAfter=");
		text_append(&units, " %.*s", (int)strcspn(line, "\n"), line);
	}
	return units;
}

/* A drop-in for a name such as user-.slice reaches all that begin so, even those made later. */
static int order_family(const char *directory, const json_t *ordering, const char *stem,
			const char *suffix)
{
	char *family __free =
		format_text("%.*s-%s", (int)(strrchr(stem, '.') - stem), stem, suffix);

	if (ordering_has_early(ordering, family))
		return 0;
	return write_drop_in(directory, family, MEMBER_DROP_IN, member);
}

/* An early slice cannot stop before farmem.service, but most of what runs in it can. */
static int order_members(const char *directory, const json_t *ordering, const char *slice)
{
	json_auto_t *units = ordering_members(ordering, slice);
	int err = order_family(directory, ordering, slice, ".slice") |
		  order_family(directory, ordering, slice, ".scope");
	json_t *unit;
	size_t i;

	/* Podman's containers are there too, but are not named after it as libvirt's guests are. */
	if (!strcmp(slice, "machine.slice"))
		err |= order_family(directory, ordering, "libpod.scope", ".scope");
	json_array_foreach(units, i, unit)
		if (!ordering_is_early(ordering, json_string_value(unit)) &&
		    !unit_is_ours(json_string_value(unit)))
			err |= write_drop_in(directory, json_string_value(unit), MEMBER_DROP_IN,
					     member);
	return err;
}

/* The name of a drop-in that reaches all that @pattern matches, such as worker-.service; or NULL. */
static char *family_of(const char *pattern)
{
	const char *end = pattern + strcspn(pattern, "@*");

	if (*end == '*')
		end = memrchr(pattern, '-', end - pattern);
	if (!end || end == pattern)
		return NULL;
	return format_text("%.*s%s", (int)(end + 1 - pattern), pattern, strrchr(pattern, '.'));
}

static bool can_wait(const json_t *ordering, const char *unit)
{
	return !ordering_is_early(ordering, unit) && !unit_is_ours(unit) && !is_permanent(unit) &&
	       (!strstr(unit, "-.") || !ordering_has_early(ordering, unit));
}

/* The follower attaches these, so they need only their place in the order. */
static int order_matches(const char *directory, const json_t *ordering, const char *pattern)
{
	char *family __free = family_of(pattern);
	const char *unit;
	json_t *node;
	int err = 0;

	if (family && can_wait(ordering, family))
		return write_drop_in(directory, family, MEMBER_DROP_IN, member);
	json_object_foreach((json_t *)ordering, unit, node)
		if (pattern_matches(pattern, unit) && !strchr(unit, '%') &&
		    can_wait(ordering, unit))
			err |= write_drop_in(directory, unit, MEMBER_DROP_IN, member);
	return err;
}

static int follow(const char *directory, const json_t *ordering, const char *unit)
{
	if (strchr(unit, '*'))
		return order_matches(directory, ordering, unit);
	if (!ordering_is_early(ordering, unit))
		return write_drop_in(directory, unit, DROP_IN, late_unit);
	return write_drop_in(directory, unit, DROP_IN, early_unit) ?:
		       ends_with(unit, ".slice") ? order_members(directory, ordering, unit) :
						   0;
}

int generator_run(const char *directory)
{
	json_auto_t *config =
		config_read(access(APPLIED_PATH, F_OK) ? CONFIG_PATH : APPLIED_PATH, true);
	char *ours __free = our_drop_in(config);
	char *awaited __free = awaited_units(ours);
	json_auto_t *ordering = NULL;
	json_t *section;
	size_t i;
	int err;

	if (!directory)
		return fail_usage("systemd runs " GENERATOR_NAME ", with a directory to fill");
	if (!config)
		return -1;
	err = write_drop_in(directory, OUR_UNIT, DROP_IN, ours);
	json_array_foreach(config, i, section) {
		if (!is_followed(section))
			continue;
		ordering = ordering ?: ordering_read(awaited);
		err |= follow(directory, ordering, get_text(section, "name"));
	}
	return err;
}

static bool is_generated(const char *text)
{
	int fd __close =
		open("/run/systemd/generator/" OUR_UNIT ".d/" DROP_IN, O_RDONLY | O_CLOEXEC);
	size_t len = strlen(text);
	char *found __free = allocated(malloc(len + 1));

	return fd >= 0 && read(fd, found, len + 1) == (ssize_t)len && !memcmp(found, text, len);
}

int generator_refresh(const json_t *config)
{
	char *wanted __free = our_drop_in(config);

	if (systemd_is_running() && !is_generated(wanted) && !systemctl("daemon-reload", NULL))
		return fail("cannot have systemd follow the units; run 'systemctl daemon-reload'");
	return 0;
}
