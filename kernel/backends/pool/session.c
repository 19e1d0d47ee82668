// SPDX-License-Identifier: GPL-2.0
/*
 * The control connection: the handshake, then one request at a time. A malformed reply fails the
 * server, so the two sides never go on with different ideas of who holds what.
 *
 * So does a late reply, unless the queues are moving pages: a server that is slow with its card's
 * commands would only get more of them from a reconnection. The call then ends with -ETIME, as do
 * all others until the reply has come.
 */
#include <crypto/utils.h>
#include <linux/random.h>
#include <linux/slab.h>
#include <linux/utsname.h>
#include <net/ipv6.h>

#include "pool.h"

static void set_header(struct wire_header *header, enum wire_type type, u32 sequence)
{
	memset(header, 0, wire_length(type));
	header->magic = cpu_to_le32(WIRE_MAGIC);
	header->version = cpu_to_le16(WIRE_VERSION);
	header->type = cpu_to_le16(type);
	header->length = cpu_to_le32(wire_length(type));
	header->sequence = cpu_to_le32(sequence);
}

static bool is_message(const struct wire_header *header, u32 length, enum wire_type type,
		       u32 sequence)
{
	return length == wire_length(type) && le32_to_cpu(header->magic) == WIRE_MAGIC &&
	       le16_to_cpu(header->version) == WIRE_VERSION && le16_to_cpu(header->type) == type &&
	       le32_to_cpu(header->length) == length && le32_to_cpu(header->sequence) == sequence;
}

static int prove(struct fr_server *server, const void *text, size_t length, u8 *proof)
{
	const struct wire_handshake *handshake = &server->session.handshake;
	SHASH_DESC_ON_STACK(hash, server->pool->hmac);
	int err;

	hash->tfm = server->pool->hmac;
	err = crypto_shash_init(hash)							   ?:
		      crypto_shash_update(hash, (const u8 *)handshake, sizeof(*handshake)) ?:
		      crypto_shash_finup(hash, text, length, proof);
	shash_desc_zero(hash);
	return err;
}

/* How long a reply may take, in jiffies. */
unsigned long fr_session_patience(struct fr_server *server)
{
	return fr_server_up(server) ? FR_REPLY_TIMEOUT : READ_ONCE(server->link.timeout);
}

/* A tick at a time, so that a pause of this machine counts as one tick. */
static int await_reply(struct fr_server *server, unsigned int ticks)
{
	struct fr_link *link = &server->link;
	int ret = -EAGAIN;

	while (ret == -EAGAIN && ticks--)
		ret = link->transport->await_reply(link, FR_TICK);
	if (ret == -EAGAIN)
		return fr_server_up(server) && fr_queues_are_moving(&server->queues) ? -ETIME :
										       -ETIMEDOUT;
	if (ret < 0)
		return ret;
	server->session.reply_length = ret;
	return 0;
}

static int exchange(struct fr_server *server)
{
	return server->link.transport->request(&server->link) ?:
		       await_reply(server, fr_session_patience(server) / FR_TICK);
}

/* Returns 0 if a request can be made, or else why not. */
static int check_ready(struct fr_server *server)
{
	lockdep_assert_held(&server->session.lock);
	if (!server->session.link)
		return -ENOTCONN;
	return server->session.overdue ? -ETIME : 0;
}

static noinline union wire_message *begin(struct fr_server *server, enum wire_type type)
{
	struct fr_session *session = &server->session;

	lockdep_assert_held(&session->lock);
	set_header(&server->link.request->header, type, ++session->sequence);
	return server->link.request;
}

static int check_reply(struct fr_server *server, enum wire_type type)
{
	const union wire_message *reply = server->link.reply;
	struct fr_session *session = &server->session;

	if (is_message(&reply->header, session->reply_length, WIRE_ERROR, session->sequence))
		return fr_wire_errno(&reply->error);
	if (!is_message(&reply->header, session->reply_length, type, session->sequence))
		return -EPROTO;
	return 0;
}

/* Sends what begin() started. Only @harmless, if not 0, may come back without failing @server. */
static int call(struct fr_server *server, enum wire_type reply, int harmless)
{
	int err = READ_ONCE(server->link.error) ?: exchange(server) ?: check_reply(server, reply);

	if (err == -ETIME) {
		WRITE_ONCE(server->session.overdue, true);
		pr_notice_ratelimited("%s: %s is slow to answer, but its queues work\n",
				      server->pool->name, server->address.name);
	} else if (err && err != harmless) {
		fr_server_fail(server, err);
	}
	return err;
}

static int reject_reply(struct fr_server *server)
{
	fr_server_fail(server, -EPROTO);
	return -EPROTO;
}

static noinline int call_for_usage(struct fr_server *server, int harmless)
{
	const struct wire_usage *usage = &server->link.reply->usage;
	bool was_full = server->room_bytes < WIRE_CHUNK_BYTES;
	int err = call(server, WIRE_USAGE, harmless);

	if (err)
		return err;
	WRITE_ONCE(server->quota_bytes, le64_to_cpu(usage->quota_bytes));
	fr_spares_set_room(server, le64_to_cpu(usage->room_bytes));
	/* A rebuild or a drain may be waiting for this room. */
	if (was_full && server->room_bytes >= WIRE_CHUNK_BYTES)
		fr_repair_survey(server->pool);
	return 0;
}

/* Nobody waits for this reply any more. If it grants a chunk, that is a stray. */
static int discard_late_reply(struct fr_server *server)
{
	struct fr_session *session = &server->session;
	int err = await_reply(server, 1);

	if (!err && (session->reply_length < sizeof(struct wire_header) ||
		     le32_to_cpu(server->link.reply->header.sequence) != session->sequence))
		err = -EPROTO;
	if (err && err != -ETIME)
		fr_server_fail(server, err);
	if (err)
		return err;
	WRITE_ONCE(session->overdue, false);
	if (le16_to_cpu(server->link.request->header.type) != WIRE_PING)
		WRITE_ONCE(server->has_strays, true);
	fr_repair_survey(server->pool);
	return 0;
}

int fr_session_ping(struct fr_server *server)
{
	ktime_t start;
	int err;

	guard(mutex)(&server->session.lock);
	err = server->session.overdue ? discard_late_reply(server) : 0;
	if (err)
		return err;
	start = ktime_get();
	begin(server, WIRE_PING);
	err = call_for_usage(server, 0);
	if (!err)
		WRITE_ONCE(server->ping_us, ktime_us_delta(ktime_get(), start));
	return err;
}

/* If this gets lost, the server takes its memory back after the grace time. */
void fr_session_leave(struct fr_server *server)
{
	guard(mutex)(&server->session.lock);
	if (check_ready(server))
		return;
	begin(server, WIRE_LEAVE);
	call_for_usage(server, 0);
}

static bool is_chunk(const struct wire_chunk *chunk)
{
	return le32_to_cpu(chunk->bytes) == WIRE_CHUNK_BYTES && le32_to_cpu(chunk->id) != U32_MAX &&
	       le64_to_cpu(chunk->address) <= U64_MAX - WIRE_CHUNK_BYTES;
}

/* The caller holds the session's lock. */
int fr_session_alloc(struct fr_server *server, struct wire_chunk *chunk)
{
	const struct wire_grant *grant = &server->link.reply->grant;
	int err = check_ready(server);
	struct wire_alloc *request;
	u32 tag;

	if (err)
		return err;
	tag = ++server->session.last_tag;
	request = &begin(server, WIRE_ALLOC)->alloc;
	request->tag = cpu_to_le32(tag);
	request->bytes = cpu_to_le32(WIRE_CHUNK_BYTES);
	err = call(server, WIRE_GRANT, -ENOSPC);
	WRITE_ONCE(server->room_bytes, err ? 0 : le64_to_cpu(grant->room_bytes));
	if (err)
		return err;
	if (!is_chunk(&grant->chunk) || le32_to_cpu(grant->chunk.tag) != tag)
		return reject_reply(server);
	*chunk = grant->chunk;
	return 0;
}

/* The caller holds the session's lock. It is no error if the chunk has been freed already. */
int fr_session_free(struct fr_server *server, const struct wire_chunk *chunk)
{
	int err = check_ready(server);
	struct wire_free *request;

	if (err)
		return err;
	request = &begin(server, WIRE_FREE)->free;
	request->id = chunk->id;
	request->tag = chunk->tag;
	err = call_for_usage(server, -ENOENT);
	return err == -ENOENT ? 0 : err;
}

/*
 * Has the server send a long message, which a smaller MTU on the way would stop. Reconciling would
 * find that out too, but with the pool's lock held for as long as it waited.
 */
int fr_session_try_long_reply(struct fr_server *server)
{
	int err;

	guard(mutex)(&server->session.lock);
	begin(server, WIRE_LIST);
	err = call(server, WIRE_CHUNKS, 0);
	return err == -ETIMEDOUT || err == -ECONNRESET ? -EMSGSIZE : err;
}

/* Returns how many of the WIRE_MAX_LISTED @chunks it filled in, or an errno. */
int fr_session_list(struct fr_server *server, u32 first_id, struct wire_chunk *chunks)
{
	const struct wire_chunks *reply = &server->link.reply->chunks;
	u32 count;
	int err;

	guard(mutex)(&server->session.lock);
	err = check_ready(server);
	if (err)
		return err;
	begin(server, WIRE_LIST)->list.first_id = cpu_to_le32(first_id);
	err = call(server, WIRE_CHUNKS, 0);
	if (err)
		return err;
	count = le32_to_cpu(reply->count);
	if (count > WIRE_MAX_LISTED)
		return reject_reply(server);
	for (u32 i = 0; i < count; i++) {
		chunks[i] = reply->chunks[i];
		if (!is_chunk(&chunks[i]) || le32_to_cpu(chunks[i].id) < first_id)
			return reject_reply(server);
		first_id = le32_to_cpu(chunks[i].id) + 1;
	}
	return count;
}

int fr_session_sign_join(struct fr_server *server, u32 number, struct wire_join *join)
{
	set_header(&join->header, WIRE_JOIN, 0);
	join->link = cpu_to_le32(server->session.link);
	join->queue = cpu_to_le32(number);
	return prove(server, join, offsetof(struct wire_join, proof), join->proof);
}

static int accept_welcome(struct fr_server *server, const struct wire_welcome *welcome, u32 *queues)
{
	u32 granted = le32_to_cpu(welcome->queues);
	u8 proof[WIRE_PROOF_LEN];
	int err;

	err = prove(server, welcome, offsetof(struct wire_welcome, proof), proof);
	if (err)
		return err;
	if (crypto_memneq(proof, welcome->proof, sizeof(proof)))
		return -EKEYREJECTED;
	if (!wire_versions_agree(server->session.versions, welcome->versions))
		return -EPROTO;
	if (granted < WIRE_MIN_QUEUES || granted > *queues || !welcome->link)
		return -EPROTO;

	*queues = granted;
	server->session.link = le32_to_cpu(welcome->link);
	memcpy(server->session.offered_token, welcome->token, WIRE_TOKEN_LEN);
	server->session.offered_instance = le64_to_cpu(welcome->instance);
	WRITE_ONCE(server->grace_seconds, le32_to_cpu(welcome->grace_seconds));
	return 0;
}

static int log_in(struct fr_server *server, u32 *queues)
{
	struct wire_login *login = &begin(server, WIRE_LOGIN)->login;

	login->queues = cpu_to_le32(*queues);
	login->versions = server->session.versions;
	snprintf(login->name, sizeof(login->name), "%.63s/%s", init_utsname()->nodename,
		 server->pool->name);
	for (char *c = login->name; *c; c++)
		if (*c < ' ' || *c > '~')
			*c = '?';

	return prove(server, server->session.token, WIRE_TOKEN_LEN, login->claim)	      ?:
		       prove(server, login, offsetof(struct wire_login, proof), login->proof) ?:
		       call(server, WIRE_WELCOME, 0)					      ?:
		       accept_welcome(server, &server->link.reply->welcome, queues);
}

static void note_address(struct wire_handshake *handshake,
			 const struct farmem_rdma_address *address)
{
	struct in6_addr ip;

	memcpy(&ip, address->ip, sizeof(ip));
	if (address->family == AF_INET)
		ipv6_addr_set_v4mapped(ip.s6_addr32[0], &ip);
	memcpy(handshake->ip, &ip, sizeof(ip));
	handshake->port = cpu_to_le16(address->port);
}

/* A challenge is the one reply whose version varies. The proofs later vouch for it. */
static int accept_challenge(struct fr_session *session, struct wire_hello *challenge, u32 length)
{
	u16 chosen = le16_to_cpu(challenge->header.version);

	challenge->header.version = cpu_to_le16(WIRE_VERSION);
	if (!is_message(&challenge->header, length, WIRE_CHALLENGE, 0) || chosen < WIRE_VERSION ||
	    chosen > WIRE_NEWEST_VERSION)
		return -EPROTO;
	session->versions.offered = cpu_to_le16(WIRE_NEWEST_VERSION);
	session->versions.chosen = cpu_to_le16(chosen);
	memcpy(session->handshake.server, challenge->nonce, WIRE_NONCE_LEN);
	return 0;
}

static int greet(struct fr_server *server)
{
	struct fr_session *session = &server->session;
	struct fr_link *link = &server->link;
	struct wire_hello *hello = &link->request->hello;
	int length;

	set_header(&hello->header, WIRE_HELLO, 0);
	hello->header.version = cpu_to_le16(WIRE_NEWEST_VERSION);
	get_random_bytes(hello->nonce, WIRE_NONCE_LEN);
	length = link->transport->connect(link);
	if (length < 0)
		return length;
	if (is_message(&link->reply->header, length, WIRE_ERROR, 0))
		return fr_wire_errno(&link->reply->error);
	memcpy(session->handshake.client, hello->nonce, WIRE_NONCE_LEN);
	note_address(&session->handshake, &server->address);
	return accept_challenge(session, &link->reply->hello, length);
}

/* Asks for @queues and may get fewer. Even after an error, the caller owes fr_session_close(). */
int fr_session_open(struct fr_server *server, u32 *queues)
{
	int err = greet(server);

	if (err)
		return err;
	guard(mutex)(&server->session.lock);
	return log_in(server, queues);
}

/* The server has failed, so a call that is under way ends at once. */
void fr_session_close(struct fr_server *server)
{
	struct fr_session *session = &server->session;

	scoped_guard(mutex, &session->lock) {
		session->link = 0;
		WRITE_ONCE(session->overdue, false);
	}
	server->link.transport->disconnect(&server->link);
}

/* Even after an error, the caller owes fr_session_exit(). */
int fr_session_init(struct fr_server *server)
{
	struct fr_link *link = &server->link;

	mutex_init(&server->session.lock);
	link->request = kzalloc(sizeof(*link->request), GFP_KERNEL);
	link->reply = kzalloc(sizeof(*link->reply), GFP_KERNEL);
	if (link->transport->link_init(link) || !link->request || !link->reply)
		return -ENOMEM;
	return 0;
}

void fr_session_exit(struct fr_server *server)
{
	server->link.transport->link_exit(&server->link);
	kfree_sensitive(server->link.reply);
	kfree_sensitive(server->link.request);
}
