// SPDX-License-Identifier: GPL-2.0
/* Making and describing a pool of farmemd servers. */
#include "loader/backends/pool.h"

#include <errno.h>
#include <string.h>

#include "common/keyfile.h"
#include "common/protocol/address.h"
#include "common/protocol/wire.h"
#include "loader/backends/tables.h"
#include "loader/base/report.h"
#include "loader/base/text.h"
#include "loader/system/control.h"
#include "loader/system/host.h"

#define DEFAULT_TIMEOUT 60

static int call(const char *backend, enum farmem_rdma_command command, const void *arg, size_t size)
{
	struct farmem_backend_control control = {
		.arg = (uintptr_t)arg,
		.arg_size = size,
		.command = command,
	};

	snprintf(control.name, sizeof(control.name), "%s", backend);
	return control_call(FARMEM_IOC_BACKEND_CONTROL, &control);
}

int pool_status(const char *backend, struct farmem_rdma_status *status)
{
	memset(status, 0, sizeof(*status));
	return call(backend, FARMEM_RDMA_STATUS, status, sizeof(*status));
}

int pool_control(const char *backend, enum farmem_rdma_command command,
		 const struct farmem_rdma_address *server)
{
	return call(backend, command, server, sizeof(*server));
}

int pool_resolve(const char *text, struct farmem_rdma_address *server)
{
	struct address address;
	const char *problem = address_parse(text, &address);

	if (problem)
		return fail_usage("bad server '%s': %s; write HOST or HOST:PORT", text, problem);
	problem = address_resolve(&address);
	if (problem)
		return fail("cannot resolve '%s': %s; give the server's address", address.host,
			    problem);

	*server = (struct farmem_rdma_address){
		.family = address.socket.any.sa_family,
		.port = address.port,
	};
	snprintf(server->name, sizeof(server->name), "%s", address.name);
	if (server->family == AF_INET) {
		memcpy(server->ip, &address.socket.in.sin_addr, sizeof(struct in_addr));
	} else {
		memcpy(server->ip, &address.socket.in6.sin6_addr, sizeof(struct in6_addr));
		server->scope_id = address.socket.in6.sin6_scope_id;
	}
	return 0;
}

struct trouble {
	int error;
	const char *cause, *remedy;
};

static struct trouble diagnose(enum farmem_store_kind kind, int error)
{
	static const struct trouble over_tcp[] = {
		{ EPROTONOSUPPORT, "its farmemd is too old to page over TCP",
		  "upgrade it, or use rdma://" },
		{ ECONNREFUSED, "nothing listens there",
		  "start farmemd with --tcp, or check the port" },
	};
	static const struct trouble known[] = {
		{ EKEYREJECTED, "the keys differ",
		  "give farmemd and --key the same file, and use no NAT between them" },
		{ EPROTONOSUPPORT, "it speaks another version of the protocol",
		  "upgrade the older side" },
		{ EPROTO, "its reply makes no sense", "check that farmemd listens there" },
		{ EUSERS, "it takes no more clients", "see its log" },
		{ ECONNREFUSED, "nothing listens there", "start farmemd, or check the port" },
		{ ETIMEDOUT, "it does not answer", "check farmemd and the network" },
		{ EHOSTUNREACH, "it cannot be reached", "check the address and the network" },
		{ ENETUNREACH, "there is no route to it", "check the address and the network" },
		{ ENODEV, "no RDMA device leads to it", "see 'farmemctl doctor'" },
		{ EMEDIUMTYPE, "an iWARP device leads to it, and iWARP is not supported",
		  "put the card in RoCE mode, or use a tcp:// backend" },
		{ EALREADY, "the backend has that server already", "name each server once" },
		{ EMSGSIZE, "it answers short messages but not long ones",
		  "give both ends and the switches the same MTU, and see its log" },
		{ EREMOTEIO, "a page cannot be written there and read back",
		  "check the cards and the MTU at both ends, and see its log" },
		{ ECONNRESET, "it closed the connection", "see its log" },
		{ E2BIG, "the backend has 16 servers, which is the limit", "drain one" },
	};

	for (size_t i = 0; kind == FARMEM_STORE_TCP && i < ARRAY_SIZE(over_tcp); i++)
		if (over_tcp[i].error == error)
			return over_tcp[i];
	for (size_t i = 0; i < ARRAY_SIZE(known); i++)
		if (known[i].error == error)
			return known[i];
	return (struct trouble){ error, strerror(error), "see the kernel's log and farmemd's" };
}

int pool_explain(enum farmem_store_kind kind, const char *server, int error)
{
	struct trouble trouble = diagnose(kind, error);

	return fail("cannot use the server %s: %s; %s", server, trouble.cause, trouble.remedy);
}

static int check_servers(const struct backend_kind *kind, const char *servers, unsigned int copies)
{
	char *list __free = format_text("%s", servers);
	unsigned int count = 0;

	for (char *rest = list; rest; count++) {
		const char *server = strsep(&rest, ",");
		struct address address;
		const char *problem = address_parse(server, &address);

		if (problem)
			return fail_usage("bad server '%s': %s; write %s", server, problem,
					  kind->syntax);
	}
	if (count > FARMEM_RDMA_MAX_SERVERS)
		return fail_usage("a backend has at most %d servers; make a second one",
				  FARMEM_RDMA_MAX_SERVERS);
	if (copies > count)
		return fail_usage("%u copies need as many servers, and the spec names %u; "
				  "add some, or ask for fewer copies",
				  copies, count);
	return 0;
}

static int check(const struct backend_kind *kind, const char *target, const struct args *args)
{
	if (strncmp(target, "//", 2) != 0)
		return fail_usage("bad spec '%s:%s'; write %s", kind->name, target, kind->syntax);
	if (check_servers(kind, target + 2, args->copies))
		return -1;
	if (args->key)
		return 0;
	if (!args->command)
		return fail("the backend has no key; add key = FILE, the one farmemd has");
	return fail_usage("the backend needs --key FILE, the file that farmemd has");
}

/* @target has passed check(). */
static int resolve_servers(const char *target, struct farmem_rdma_config *config)
{
	char *list __free = format_text("%s", target + 2);

	for (char *rest = list; rest;)
		if (pool_resolve(strsep(&rest, ","), &config->servers[config->nr_servers++]))
			return -1;
	return 0;
}

/* A server holds only one copy of a page, so a large one cannot make up for small ones. */
static bool fits(const struct farmem_rdma_status *status, uint64_t chunks)
{
	uint64_t total = 0;

	for (uint32_t i = 0; i < status->nr_servers; i++) {
		uint64_t room = status->servers[i].room_bytes / WIRE_CHUNK_BYTES;

		total += room < chunks ? room : chunks;
	}
	return total >= chunks * status->copies;
}

static uint64_t capacity(const struct farmem_rdma_status *status)
{
	uint64_t chunks = 0;

	for (uint64_t step = FARMEM_MAX_BACKEND_BYTES / WIRE_CHUNK_BYTES; step; step /= 2)
		if (fits(status, chunks + step))
			chunks += step;
	chunks *= WIRE_CHUNK_BYTES;
	return chunks < FARMEM_MAX_BACKEND_BYTES ? chunks : FARMEM_MAX_BACKEND_BYTES;
}

static int submit(struct farmem_backend_add *add, struct farmem_rdma_config *config, uint64_t *room)
{
	struct farmem_rdma_status status = { 0 };
	int err;

	config->report = (uintptr_t)&status;
	err = backend_submit(add, add->kind, config, sizeof(*config));
	/* The kernel cannot tell why the transport did not load, so try it here. */
	if (err == -ENOPKG && module_load(RDMA_MODULE)) {
		config->report = 0;
		return -1;
	}
	if (err == -ENOPKG)
		err = backend_submit(add, add->kind, config, sizeof(*config));
	config->report = 0;
	if (err == -ELIBBAD)
		return fail("the modules farmem and " RDMA_MODULE " are of different releases; "
			    "run 'farmemctl revert --all' and unload both with rmmod");
	if (err == -ELIBACC)
		return fail("--encrypt needs gcm(aes), which the kernel cannot load; use a kernel "
			    "with CONFIG_CRYPTO_GCM and CONFIG_CRYPTO_AES");
	if (err && status.copies && status.nr_servers < config->nr_servers)
		return pool_explain(add->kind, config->servers[status.nr_servers].name, -err);
	if (err && err != -ECANCELED)
		return -1;
	*room = capacity(&status);
	return 0;
}

/* Asks the servers, as a backend's size is fixed before it connects. */
static int choose_size(struct farmem_backend_add *add, struct farmem_rdma_config config)
{
	struct farmem_backend_add probe = *add;
	uint64_t room = 0;

	probe.size_bytes = FARMEM_MIN_BACKEND_BYTES;
	config.flags |= FARMEM_RDMA_PROBE;
	if (submit(&probe, &config, &room))
		return -1;
	if (!room)
		return fail("the servers have no room left for this client; raise farmemd's --size "
			    "or --quota, or add a server");
	add->size_bytes = tables_default_size(TABLES_POOL, room);
	return 0;
}

/* The settings that the flags of the configuration stand for. */
static uint32_t flags_of(const struct args *args)
{
	return (args->encrypt ? FARMEM_RDMA_ENCRYPT : 0) |
	       (args->given & OPTION(TOS) ? FARMEM_RDMA_TOS : 0);
}

static int check_module(const struct farmem_backend_add *add, const struct args *args)
{
	if (!control_is_version_1())
		return 0;
	if (add->kind == FARMEM_STORE_TCP)
		return control_fail_too_old("tcp://");
	return flags_of(args) ? control_fail_too_old(args->encrypt ? "--encrypt" : "--tos") : 0;
}

/* @add has its kind. */
static int create(const char *target, const struct args *args, struct farmem_backend_add *add)
{
	struct farmem_rdma_config config = {
		.copies = args->copies ?: 1,
		.timeout_seconds = args->timeout ?: DEFAULT_TIMEOUT,
		.flags = flags_of(args),
		.tos = args->tos,
	};
	char problem[KEYFILE_ERROR_LEN];
	struct keyfile key;
	uint64_t room = 0;
	int err;

	if (check_module(add, args) || tables_check(TABLES_POOL, add->size_bytes) ||
	    resolve_servers(target, &config))
		return -1;
	if (keyfile_read(args->key, &key, problem))
		return fail("%s", problem);
	config.key = (uintptr_t)key.bytes;
	config.key_size = key.size;

	err = (add->size_bytes ? 0 : choose_size(add, config)) ?: submit(add, &config, &room);
	keyfile_wipe(&key);
	if (!err && !args->size)
		tables_note_cap(TABLES_POOL, add->size_bytes, room);
	if (!err && room < add->size_bytes)
		note("the servers have room for only %s of %s; pages that do not fit will stay local",
		     size_text(room), size_text(add->size_bytes));
	return err;
}

static bool has_tos(const struct farmem_rdma_status *status)
{
	return status->servers[0].flags & FARMEM_RDMA_TOS;
}

static bool matches(const struct args *args, const struct farmem_backend_info *info)
{
	struct farmem_rdma_status status;

	return !pool_status(info->name, &status) &&
	       (!args->copies || args->copies == status.copies) &&
	       (!args->timeout || args->timeout == status.timeout_seconds) &&
	       (!(args->given & OPTION(ENCRYPT)) || args->encrypt == !!info->encrypted) &&
	       (!(args->given & OPTION(TOS)) ||
		(has_tos(&status) && args->tos == status.servers[0].tos));
}

static json_t *describe_server(enum farmem_store_kind kind,
			       const struct farmem_rdma_server_status *server)
{
	const char *state = !server->up ? "down" : server->draining ? "draining" : "up";
	json_t *object =
		json_pack("{so ss}", "address", json_text(server->address.name), "state", state);

	if (!server->up) {
		json_object_set_new(object, "reason",
				    json_text(diagnose(kind, (int)server->error).cause));
		set_number(object, "down_seconds", server->down_seconds);
	}
	set_number(object, "held_bytes", server->held_bytes);
	set_number(object, "room_bytes", server->room_bytes);
	set_number(object, "quota_bytes", server->quota_bytes);
	set_number(object, "grace_seconds", server->grace_seconds);
	set_number(object, "queues", server->queues);
	set_number(object, "ping_us", server->ping_us);
	set_number(object, "reconnects", server->reconnects);
	set_number(object, "resets", server->resets);
	set_number(object, "checksum_errors", server->checksum_errors);
	return object;
}

static void describe(const struct farmem_backend_info *info, json_t *object)
{
	struct farmem_rdma_status status;
	json_t *servers;

	if (pool_status(info->name, &status))
		return;
	set_number(object, "copies", status.copies);
	set_number(object, "timeout_seconds", status.timeout_seconds);
	json_object_set_new(object, "encrypted", json_boolean(info->encrypted));
	if (has_tos(&status))
		set_number(object, "tos", status.servers[0].tos);
	if (!control_is_version_1())
		set_number(object, "memory_bytes", info->pool_bytes + info->fixed_bytes);
	set_number(object, "degraded_pages", status.degraded_pages);
	set_number(object, "unreachable_pages", status.unreachable_pages);
	set_number(object, "lost_pages", status.lost_pages);
	set_number(object, "rebuilt_pages", status.rebuilt_pages);
	servers = json_array();
	for (uint32_t i = 0; i < status.nr_servers; i++)
		json_array_append_new(servers, describe_server(info->kind, &status.servers[i]));
	json_object_set_new(object, "servers", servers);
}

static int check_rdma(const char *target, const struct args *args)
{
	return check(&rdma_backend, target, args);
}

static int create_rdma(const char *target, const struct args *args, struct farmem_backend_add *add)
{
	add->kind = FARMEM_STORE_RDMA;
	return create(target, args, add);
}

static int check_tcp(const char *target, const struct args *args)
{
	return check(&tcp_backend, target, args);
}

static int create_tcp(const char *target, const struct args *args, struct farmem_backend_add *add)
{
	add->kind = FARMEM_STORE_TCP;
	return create(target, args, add);
}

#define POOL_OPTIONS                                                                       \
	(OPTION(SIZE) | OPTION(KEY) | OPTION(COPIES) | OPTION(TIMEOUT) | OPTION(ENCRYPT) | \
	 OPTION(TOS))

const struct backend_kind rdma_backend = {
	.name = "rdma",
	.syntax = "rdma://HOST[:PORT][,HOST[:PORT]]...",
	.options = POOL_OPTIONS,
	.check = check_rdma,
	.create = create_rdma,
	.matches = matches,
	.describe = describe,
};

const struct backend_kind tcp_backend = {
	.name = "tcp",
	.syntax = "tcp://HOST[:PORT][,HOST[:PORT]]...",
	.options = POOL_OPTIONS,
	.check = check_tcp,
	.create = create_tcp,
	.matches = matches,
	.describe = describe,
};
