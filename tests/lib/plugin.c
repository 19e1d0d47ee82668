// SPDX-License-Identifier: MIT
/* A plug-in with every hook. */
#include "plugin.h"

#include <errno.h>
#include <libfarmem/plugin.h>
#include <string.h>

struct link {
	uint64_t next, number;
};

static uint64_t nr_chains;

/* Adds its state to each number, and gives up if that is 0. */
static int add(const struct farmem_call *call)
{
	const uint64_t *amount = call->state;
	uint64_t *numbers = call->elements;

	if (call->element_size != sizeof(*numbers) || call->state_size != sizeof(*amount) ||
	    !*amount)
		return -1;
	for (size_t i = 0; i < call->count; i++)
		numbers[i] += *amount;
	return 0;
}

/* Sums, over the rows, the request times each element's first bytes. It too gives up at 0. */
static int multiply(const struct farmem_scan *scan)
{
	const uint64_t *factor = scan->request;
	uint64_t *sum = scan->result;

	if (scan->request_size < sizeof(*factor) || scan->result_size < sizeof(*sum) || !*factor)
		return -1;
	for (size_t row = 0; row < scan->count; row++) {
		uint64_t product = *factor;

		for (size_t i = 0; i < scan->nr_columns; i++) {
			size_t size = scan->columns[i].element_size;
			uint64_t number = 0;

			memcpy(&number, (const char *)scan->columns[i].elements + row * size,
			       size < sizeof(number) ? size : sizeof(number));
			product *= number;
		}
		*sum += product;
	}
	return 0;
}

/* Takes a largest block for each byte of the request, and gives up if that starts with '!'. */
static int construct(struct farmem_operation *op)
{
	if (op->request_size && *(const char *)op->request == '!')
		return -ENOENT;
	for (size_t i = 0; i < op->request_size; i++)
		op->alloc(op, FARMEM_MAX_ALLOC);
	__atomic_add_fetch(&nr_chains, 1, __ATOMIC_RELAXED);
	return 0;
}

static void destroy(void *root)
{
	(void)root;
	__atomic_sub_fetch(&nr_chains, 1, __ATOMIC_RELAXED);
}

static void push(struct farmem_operation *op, uint64_t number)
{
	uint64_t *newest = op->root;
	struct link link = { *newest, number };

	*newest = op->alloc(op, sizeof(link));
	op->store(op, *newest, &link, sizeof(link));
}

static int reply(struct farmem_operation *op, uint64_t number)
{
	if (op->reply_room < sizeof(number))
		return -EINVAL;
	memcpy(op->reply, &number, sizeof(number));
	op->reply_size = sizeof(number);
	return 0;
}

static int nth(struct farmem_operation *op, uint64_t steps)
{
	struct link link = { *(uint64_t *)op->root, 0 };

	do {
		if (!link.next)
			return -ENOENT;
		op->load(op, link.next, &link, sizeof(link));
	} while (steps--);
	return reply(op, link.number);
}

static int go_wrong(struct farmem_operation *op, uint64_t number)
{
	const uint64_t *newest = op->root;

	op->store(op, *newest + offsetof(struct link, number), &number, sizeof(number));
	push(op, number);
	switch (op->code) {
	case CHAIN_STRAY:
		op->store(op, 1ULL << 41, &number, sizeof(number));
		return 0;
	case CHAIN_LOOP:
		op->store(op, *newest, newest, sizeof(*newest));
		return nth(op, UINT64_MAX);
	case CHAIN_STORE_TOO_MUCH:
		for (int i = 0; i < 3000; i++)
			op->store(op, *newest, &number, sizeof(number));
		return 0;
	case CHAIN_ALLOC_TOO_MUCH:
		op->alloc(op, FARMEM_MAX_ALLOC + 1);
		return 0;
	case CHAIN_FREE_TWICE:
		op->free(op, *newest);
		op->free(op, *newest);
		return 0;
	case CHAIN_REPLY_TOO_MUCH:
		op->reply_size = op->reply_room + 1;
		return 0;
	default:
		return -EIO;
	}
}

static int operate(struct farmem_operation *op)
{
	uint64_t number;

	if (op->request_size != sizeof(number))
		return -EINVAL;
	memcpy(&number, op->request, sizeof(number));
	switch (op->code) {
	case CHAIN_PUSH:
		push(op, number);
		return 0;
	case CHAIN_NTH:
		return nth(op, number);
	case CHAIN_CENSUS:
		return reply(op, __atomic_load_n(&nr_chains, __ATOMIC_RELAXED));
	default:
		return go_wrong(op, number);
	}
}

const struct farmem_plugin farmem_plugin = {
	.size = sizeof(farmem_plugin),
	.name = "add",
	.flags = FARMEM_PLUGIN_WRITES,
	.run = add,
	.scan = multiply,
	.operate = operate,
	.construct = construct,
	.destroy = destroy,
};
