// SPDX-License-Identifier: GPL-2.0
/* backend extend and backend drain: servers join and leave a pool that is in use. */
#include <errno.h>
#include <string.h>

#include "common/protocol/address.h"
#include "loader/backends/pool.h"
#include "loader/base/report.h"
#include "loader/base/text.h"

/* The module tries again by itself when room turns up, so a drain is not given up at once. */
#define PATIENCE_MS 3000
#define POLL_US 100000

struct member {
	const char *backend;
	enum farmem_store_kind kind;
	struct farmem_rdma_address address;
};

static int find_pool(struct member *member, struct farmem_rdma_status *status)
{
	const char *name = member->backend;
	struct farmem_backend_info info;
	int err;

	if (backend_find(name, &info))
		return -1;
	if (!farmem_store_is_pool(info.kind))
		return fail(
			"the backend '%s' is %s, which has no servers; name an rdma or tcp backend",
			name, info.spec);
	member->kind = info.kind;
	err = pool_status(name, status);
	return err ? fail("cannot read the state of '%s': %s", name, strerror(-err)) : 0;
}

static int report_member(const struct member *member, const char *outcome)
{
	return report_line(json_pack("{so so}", "name", json_text(member->backend), "server",
				     json_text(member->address.name)),
			   "%s: %s %s", member->backend, member->address.name, outcome);
}

int pool_extend_command(const struct args *args)
{
	struct member member = { .backend = args->words[0] };
	struct farmem_rdma_status status;
	int err;

	if (pool_resolve(args->words[1], &member.address) || find_pool(&member, &status))
		return -1;
	progress_begin("Connecting", NULL, NULL);
	err = pool_control(member.backend, FARMEM_RDMA_ADD, &member.address);
	progress_end();
	return err ? pool_explain(member.kind, member.address.name, -err) :
		     report_member(&member, "is in use");
}

static bool is_same(const struct farmem_rdma_address *a, const struct farmem_rdma_address *b)
{
	size_t skip = sizeof(a->name);

	return !memcmp((const char *)a + skip, (const char *)b + skip, sizeof(*a) - skip);
}

/* By the name that it was added under first: that of a dead server may not resolve any more. */
static int find_member(const char *text, const struct farmem_rdma_status *status,
		       struct member *member)
{
	char *choices __free = NULL;
	struct address parsed;
	bool is_name = !address_parse(text, &parsed);

	for (uint32_t i = 0; is_name && i < status->nr_servers; i++) {
		member->address = status->servers[i].address;
		if (!strcmp(member->address.name, parsed.name))
			return 0;
	}
	if (pool_resolve(text, &member->address))
		return -1;
	for (uint32_t i = 0; i < status->nr_servers; i++) {
		if (is_same(&member->address, &status->servers[i].address))
			return 0;
		list_append(&choices, status->servers[i].address.name);
	}
	return fail("the backend '%s' has no server %s; choose from: %s", member->backend,
		    member->address.name, choices ?: "none");
}

static uint64_t bytes_left(const void *context)
{
	const struct member *member = context;
	struct farmem_rdma_status status;

	pool_status(member->backend, &status);
	for (uint32_t i = 0; i < status.nr_servers; i++)
		if (is_same(&member->address, &status.servers[i].address))
			return status.servers[i].held_bytes;
	return 0;
}

/* As long as a fault would wait for it. */
static bool a_server_may_return(const struct farmem_rdma_status *status)
{
	for (uint32_t i = 0; i < status->nr_servers; i++)
		if (!status->servers[i].up &&
		    status->servers[i].down_seconds < status->timeout_seconds)
			return true;
	return false;
}

/* Returns -EBUSY once the module has moved all that it can. */
static int remove_when_drained(const struct member *member, bool patient)
{
	uint64_t deadline = now_ms() + PATIENCE_MS, left = UINT64_MAX;

	for (;;) {
		uint64_t before = left;
		struct farmem_rdma_status status;
		int err = pool_status(member->backend, &status);

		if (err)
			return err;
		left = bytes_left(member);
		if (!left)
			err = pool_control(member->backend, FARMEM_RDMA_REMOVE, &member->address);
		if (!left && err != -EBUSY)
			return err;
		if (left < before || status.rebuilding || (patient && a_server_may_return(&status)))
			deadline = now_ms() + PATIENCE_MS;
		if (now_ms() > deadline)
			return -EBUSY;
		usleep(POLL_US);
	}
}

static int drain(const struct member *member, bool patient)
{
	int err = pool_control(member->backend, FARMEM_RDMA_DRAIN, &member->address);

	if (err)
		return err;
	progress_begin("Moving pages to the other servers", bytes_left, member);
	err = remove_when_drained(member, patient);
	progress_end();
	return err;
}

int pool_drain_command(const struct args *args)
{
	struct member member = { .backend = args->words[0] };
	const char *name = member.address.name;
	struct farmem_rdma_status status;
	int err;

	if (find_pool(&member, &status) || find_member(args->words[1], &status, &member))
		return -1;
	err = drain(&member, !(args->given & OPTION(FORCE)));
	if ((err == -ERANGE || err == -EBUSY) && (args->given & OPTION(FORCE)))
		err = pool_control(member.backend, FARMEM_RDMA_ABANDON, &member.address);

	if (err == -ERANGE)
		return fail(
			"without %s, '%s' would have fewer servers than its %u cop%s; first add "
			"one with 'farmemctl backend extend', or give up its pages with --force",
			name, member.backend, status.copies, status.copies == 1 ? "y" : "ies");
	if (err == -EBUSY) {
		pool_control(member.backend, FARMEM_RDMA_ADD, &member.address);
		return fail("%s stays, as %s on it could not be moved: it is down, or the others "
			    "lack room; bring it back, add a server with 'farmemctl backend "
			    "extend', or give up its pages with --force",
			    name, size_text(bytes_left(&member)));
	}
	if (err)
		return fail("cannot drain %s: %s", name, strerror(-err));
	return report_member(&member, "has left, and can be stopped");
}
