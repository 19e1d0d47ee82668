// SPDX-License-Identifier: GPL-2.0
/* farmemd's parsers and proofs: examples, and a seeded round of fuzzing. */
#include <setjmp.h>
#include <stdarg.h>
#include <stdlib.h>
#include <string.h>

#include <cmocka.h>

#include "common/protocol/address.h"
#include "common/protocol/message.h"
#include "common/protocol/polling.h"
#include "properties.h"

#define ROUNDS 200000

static const enum wire_type requests[] = {
	WIRE_HELLO, WIRE_LOGIN, WIRE_JOIN, WIRE_PING, WIRE_ALLOC, WIRE_FREE, WIRE_LIST, WIRE_LEAVE,
};

static unsigned int below(unsigned int limit)
{
	static unsigned short seed[3] = { 1, 2, 3 };

	return (unsigned long long)nrand48(seed) * limit >> 31;
}

static size_t make_request(union wire_message *message, enum wire_type type)
{
	memset(message, 0, sizeof(*message));
	message_begin(message, type, &(struct wire_header){ 0 });
	if (type == WIRE_LOGIN) {
		message->login.queues = htole32(WIRE_MIN_QUEUES);
		memcpy(message->login.name, "host/pool", sizeof("host/pool"));
	}
	return wire_length(type);
}

static void only_the_whole_request_is_taken(void **state)
{
	union wire_message message;

	(void)state;
	for (size_t i = 0; i < sizeof(requests) / sizeof(requests[0]); i++) {
		size_t length = make_request(&message, requests[i]);

		for (size_t size = 0; size < 2 * length; size++) {
			assert_int_equal(check_message(&message, size, false), size == length);
			assert_int_equal(check_message(&message, size, true), size >= length);
		}
	}
}

static void newer_peers_are_told_apart_from_broken_ones(void **state)
{
	union wire_message message, parsed;
	size_t length = make_request(&message, WIRE_HELLO);

	(void)state;
	message.header.version = htole16(WIRE_VERSION + 1);
	assert_int_equal(message_parse(&message, length, true, &parsed), WIRE_OK);
	message.header.version = 0;
	assert_int_equal(message_parse(&message, length, true, &parsed), WIRE_BAD_VERSION);

	length = make_request(&message, WIRE_PING);
	message.header.type = htole16(1001);
	assert_int_equal(message_parse(&message, length, false, &parsed), WIRE_UNSUPPORTED);
	message.header.type = htole16(WIRE_USAGE);
	assert_int_equal(message_parse(&message, length, false, &parsed), WIRE_MALFORMED);
}

/* Whatever is done to the two greetings, new peers that both go on have chosen their best. */
static void changed_greetings_are_noticed(void **state)
{
	static const struct wire_versions none;

	(void)state;
	for (unsigned int offered = 1; offered < 5; offered++) {
		for (unsigned int chosen = 1; chosen <= WIRE_NEWEST_VERSION; chosen++) {
			unsigned int best =
				offered < WIRE_NEWEST_VERSION ? offered : WIRE_NEWEST_VERSION;
			struct wire_versions server = { htole16(offered), htole16(best) };
			struct wire_versions client = { htole16(WIRE_NEWEST_VERSION),
							htole16(chosen) };

			assert_int_equal(wire_versions_agree(server, client),
					 offered == WIRE_NEWEST_VERSION && chosen == offered);
			assert_int_equal(wire_versions_agree(server, none), offered == 1);
			assert_int_equal(wire_versions_agree(client, none), chosen == 1);
		}
	}
}

/* One look takes all the time that polling may, so a wait that polls has two. */
static int look_slowly(void *looks)
{
	nanosleep(&(struct timespec){ .tv_nsec = POLLING_NS }, NULL);
	++*(unsigned int *)looks;
	return 0;
}

static void polling_in_vain_becomes_rare(void **state)
{
	struct polling polling = { 0 };
	unsigned int looks = 0;

	(void)state;
	for (int wait = 0; wait < 1000; wait++)
		assert_int_equal(poll_briefly(&polling, look_slowly, &looks), 0);
	assert_in_range(looks, 1001, 1010);
}

static void flip_each_bit(void *bytes, size_t size, const union wire_message *message,
			  const struct keyfile *key, const struct wire_handshake *handshake)
{
	for (size_t bit = 0; bit < 8 * size; bit++) {
		((unsigned char *)bytes)[bit / 8] ^= 1 << bit % 8;
		assert_false(message_is_genuine(message, key, handshake));
		((unsigned char *)bytes)[bit / 8] ^= 1 << bit % 8;
	}
	assert_true(message_is_genuine(message, key, handshake));
}

static void a_proof_covers_key_handshake_and_message(void **state)
{
	struct keyfile key = { .size = KEYFILE_MIN_BYTES, .bytes = "key" };
	struct wire_handshake handshake = { "client", "server", "address", 1 };
	union wire_message message;
	size_t length = make_request(&message, WIRE_LOGIN);

	(void)state;
	message_sign(&message, &key, &handshake);
	flip_each_bit(key.bytes, key.size, &message, &key, &handshake);
	flip_each_bit(&handshake, sizeof(handshake), &message, &key, &handshake);
	flip_each_bit(&message.header.type, sizeof(message.header.type), &message, &key,
		      &handshake);
	flip_each_bit(message.bytes + sizeof(message.header), length - sizeof(message.header),
		      &message, &key, &handshake);
}

static void mutated_messages_keep_the_promises(void **state)
{
	union wire_message message;
	unsigned int taken = 0;

	(void)state;
	for (int round = 0; round < ROUNDS; round++) {
		size_t length = make_request(
			&message, requests[below(sizeof(requests) / sizeof(requests[0]))]);

		for (unsigned int changes = below(4); changes; changes--)
			message.bytes[below(length)] = below(2) ? below(256) : below(17);
		taken += check_message(&message, below(4) ? length : below(sizeof(message) + 1),
				       below(2));
	}
	assert_in_range(taken, ROUNDS / 10, ROUNDS - ROUNDS / 10);
}

static void addresses_are_read_as_people_write_them(void **state)
{
	static const char *const cases[][2] = {
		{ "mem1", "mem1:7476" },
		{ "192.0.2.1:9", "192.0.2.1:9" },
		{ "2001:db8::1", "[2001:db8::1]:7476" },
		{ "[fe80::1%ib0]:65535", "[fe80::1%ib0]:65535" },
		{ "" },
		{ ":9" },
		{ "a:" },
		{ "a:0" },
		{ "a:65536" },
		{ "a:-1" },
		{ "a:9x" },
		{ "a:18446744073709551625" },
		{ "[::1" },
		{ "[::1]9" },
		{ "[]" },
		{ "a b" },
		{ "a/" },
	};
	struct address address;

	(void)state;
	for (size_t i = 0; i < sizeof(cases) / sizeof(cases[0]); i++) {
		assert_int_equal(!address_parse(cases[i][0], &address), !!cases[i][1]);
		if (cases[i][1])
			assert_string_equal(address.name, cases[i][1]);
	}
}

static void random_addresses_keep_the_promises(void **state)
{
	static const char letters[] = "[]:::..%a0199 ";
	unsigned int taken = 0;
	char text[2 * ADDRESS_NAME_LEN];

	(void)state;
	for (int round = 0; round < ROUNDS; round++) {
		size_t size = below(below(8) ? 12 : sizeof(text));

		for (size_t i = 0; i < size; i++)
			text[i] = size > 12 ? ':' : letters[below(sizeof(letters) - 1)];
		taken += check_address(text, size);
	}
	assert_in_range(taken, ROUNDS / 10, ROUNDS - ROUNDS / 10);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(only_the_whole_request_is_taken),
		cmocka_unit_test(newer_peers_are_told_apart_from_broken_ones),
		cmocka_unit_test(changed_greetings_are_noticed),
		cmocka_unit_test(polling_in_vain_becomes_rare),
		cmocka_unit_test(a_proof_covers_key_handshake_and_message),
		cmocka_unit_test(mutated_messages_keep_the_promises),
		cmocka_unit_test(addresses_are_read_as_people_write_them),
		cmocka_unit_test(random_addresses_keep_the_promises),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
