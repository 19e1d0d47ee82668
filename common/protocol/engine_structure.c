// SPDX-License-Identifier: GPL-2.0 OR MIT
/*
 * Runs a plug-in's hooks on a structure. Each store first saves the old bytes in
 * an undo log, so an operation that fails leaves no trace and can be repeated.
 */
#include "engine_structure.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define UNDO_BYTES (64U << 10)

/* In the log, which is the engine's scratch, this follows the old bytes. */
struct undo {
	uint64_t address, size;
};

_Static_assert(sizeof(((struct engine *)0)->scratch) >= UNDO_BYTES, "the log does not fit");

struct transaction {
	struct farmem_operation op; /* first, for transaction_of() */
	struct engine *engine;
	struct structure draft; /* replaces the structure if all goes well */
	uint64_t work_before;
	size_t logged;
	enum wire_outcome outcome; /* the first failure */
};

static struct transaction *transaction_of(struct farmem_operation *op)
{
	return (struct transaction *)op;
}

static void transaction_fail(struct transaction *transaction, enum wire_outcome outcome)
{
	transaction->outcome = transaction->outcome ?: outcome;
}

static bool may_touch(struct transaction *transaction, size_t size)
{
	if (size > WIRE_MAX_SPAN ||
	    transaction->engine->work - transaction->work_before + size > WIRE_MAX_SPAN)
		transaction_fail(transaction, WIRE_OVER_LIMIT);
	return !transaction->outcome;
}

static void transaction_load(struct farmem_operation *op, uint64_t address, void *bytes,
			     size_t size)
{
	struct transaction *transaction = transaction_of(op);

	if (size && may_touch(transaction, size))
		transaction->outcome = engine_load(transaction->engine, address, bytes, size);
	if (size && transaction->outcome)
		memset(bytes, 0, size);
}

static void transaction_store(struct farmem_operation *op, uint64_t address, const void *bytes,
			      size_t size)
{
	struct transaction *transaction = transaction_of(op);
	unsigned char *log = transaction->engine->scratch + transaction->logged;
	struct undo undo = { address, size };

	if (!size || !may_touch(transaction, size))
		return;
	if (transaction->logged + size + sizeof(undo) > UNDO_BYTES)
		transaction->outcome = WIRE_OVER_LIMIT;
	else
		transaction->outcome = engine_load(transaction->engine, address, log, size);
	if (transaction->outcome)
		return;
	memcpy(log + size, &undo, sizeof(undo));
	transaction->logged += size + sizeof(undo);
	transaction->outcome = engine_store(transaction->engine, address, bytes, size);
}

/* It counts as work, so that there is a limit to the memory that an operation can lack. */
static uint64_t transaction_alloc(struct farmem_operation *op, size_t size)
{
	struct transaction *transaction = transaction_of(op);
	uint64_t block;

	if (size > FARMEM_MAX_ALLOC)
		transaction_fail(transaction, WIRE_OVER_LIMIT);
	if (!may_touch(transaction, size))
		return 0;
	transaction->engine->work += size;
	block = arena_alloc(op, transaction->draft.bins, size);
	if (!block)
		transaction_fail(transaction, WIRE_FULL);
	return transaction->outcome ? 0 : block;
}

static void transaction_free(struct farmem_operation *op, uint64_t address)
{
	struct transaction *transaction = transaction_of(op);

	if (address && !arena_free(op, transaction->draft.bins, address))
		transaction_fail(transaction, WIRE_NOT_OWNED);
}

static void transaction_begin(struct transaction *transaction, struct engine *engine,
			      const struct structure *structure, const struct operation *op)
{
	*transaction = (struct transaction){
		.op = {
			.size = sizeof(transaction->op),
			.code = op->variant,
			.root = transaction->draft.root,
			.request = op->payload,
			.request_size = op->payload_size,
			.reply = op->result,
			.load = transaction_load,
			.store = transaction_store,
			.alloc = transaction_alloc,
			.free = transaction_free,
		},
		.engine = engine,
		.draft = *structure,
		.work_before = engine->work,
	};
	if (engine->structure_work >= WIRE_MAX_STRUCTURE_WORK)
		transaction->outcome = WIRE_TOO_COSTLY;
}

static void transaction_undo(struct transaction *transaction)
{
	const unsigned char *log = transaction->engine->scratch;
	struct undo undo;

	for (size_t end = transaction->logged; end; end -= sizeof(undo) + undo.size) {
		memcpy(&undo, log + end - sizeof(undo), sizeof(undo));
		if (engine_store(transaction->engine, undo.address,
				 log + end - sizeof(undo) - undo.size, undo.size))
			transaction->outcome = WIRE_BROKEN;
	}
}

/*
 * A client cannot foresee this work. It is counted apart, so that it never makes
 * the batch's other operations fail.
 */
static enum wire_outcome transaction_end(struct transaction *transaction,
					 struct structure *structure)
{
	struct engine *engine = transaction->engine;

	if (transaction->outcome)
		transaction_undo(transaction);
	else
		*structure = transaction->draft;
	engine->structure_work += engine->work - transaction->work_before;
	engine->work = transaction->work_before;
	return transaction->outcome;
}

/* Returns whether the hook was content, which it may be after an access has failed. */
static bool run_hook(struct transaction *transaction, int (*hook)(struct farmem_operation *op))
{
	int err;

	if (transaction->outcome)
		return false;
	err = hook ? hook(&transaction->op) : 0;
	if (err == -ENOENT)
		transaction_fail(transaction, WIRE_ABSENT);
	else if (err)
		transaction_fail(transaction, err == -EINVAL ? WIRE_INVALID : WIRE_DECLINED);
	return !err;
}

static void add_memory(struct transaction *transaction, const struct operation *op)
{
	if (op->address % sizeof(uint64_t) || op->count % sizeof(uint64_t) ||
	    op->count < ARENA_MIN_PIECE)
		transaction_fail(transaction, WIRE_INVALID);
	else
		transaction_fail(transaction,
				 engine_check(transaction->engine, op->address, op->count));
	arena_add(&transaction->op, transaction->draft.bins, op->address, op->count);
}

static void destroy(struct structure *structure)
{
	if (structure->plugin->destroy)
		structure->plugin->destroy(structure->root);
}

static enum wire_outcome construct(struct engine *engine, struct structure *structure,
				   const struct operation *op)
{
	struct transaction transaction;

	transaction_begin(&transaction, engine, structure, op);
	transaction.op.request = op->payload + WIRE_PLUGIN_LEN;
	transaction.op.request_size -= WIRE_PLUGIN_LEN;
	add_memory(&transaction, op);
	if (run_hook(&transaction, structure->plugin->construct) && transaction.outcome)
		destroy(&transaction.draft);
	/* To this request, that outcome says that the plug-in is missing. */
	if (transaction.outcome == WIRE_ABSENT)
		transaction.outcome = WIRE_DECLINED;
	return transaction_end(&transaction, structure);
}

/* Returns WIRE_MAX_STRUCTURES if there is none. */
static unsigned int free_number(struct engine *engine)
{
	unsigned int number = 0;

	if (!engine->structures)
		engine->structures = calloc(WIRE_MAX_STRUCTURES, sizeof(struct structure *));
	if (!engine->structures)
		return WIRE_MAX_STRUCTURES;
	while (number < WIRE_MAX_STRUCTURES && engine->structures[number])
		number++;
	engine->structure_work += number * sizeof(struct structure *);
	return number;
}

enum wire_outcome engine_construct(struct engine *engine, const struct operation *op)
{
	const struct farmem_plugin *plugin;
	struct structure *structure;
	enum wire_outcome outcome;
	unsigned int number;
	__le16 result;

	if (!engine_names_plugin(op))
		return WIRE_INVALID;
	plugin = plugins_find(engine->plugins, (const char *)op->payload);
	if (!plugin || !plugin_has(plugin, operate))
		return WIRE_ABSENT;
	number = free_number(engine);
	structure = number < WIRE_MAX_STRUCTURES ? calloc(1, sizeof(*structure)) : NULL;
	if (!structure)
		return WIRE_OVER_LIMIT;
	structure->plugin = plugin;
	outcome = construct(engine, structure, op);
	if (outcome) {
		free(structure);
		return outcome;
	}
	engine->structures[number] = structure;
	result = htole16(number);
	memcpy(op->result, &result, sizeof(result));
	return WIRE_DONE;
}

static struct structure *find_structure(struct engine *engine, unsigned int number)
{
	return engine->structures && number < WIRE_MAX_STRUCTURES ? engine->structures[number] :
								    NULL;
}

static bool remove_structure(struct engine *engine, unsigned int number)
{
	struct structure *structure = find_structure(engine, number);

	if (!structure)
		return false;
	destroy(structure);
	free(structure);
	engine->structures[number] = NULL;
	return true;
}

enum wire_outcome engine_destroy(struct engine *engine, const struct operation *op)
{
	return remove_structure(engine, op->width) ? WIRE_DONE : WIRE_NOT_OWNED;
}

enum wire_outcome engine_extend(struct engine *engine, const struct operation *op)
{
	struct structure *structure = find_structure(engine, op->width);
	struct transaction transaction;

	if (!structure)
		return WIRE_NOT_OWNED;
	transaction_begin(&transaction, engine, structure, op);
	add_memory(&transaction, op);
	return transaction_end(&transaction, structure);
}

enum wire_outcome engine_operate(struct engine *engine, const struct operation *op)
{
	struct structure *structure = find_structure(engine, op->width);
	struct transaction transaction;

	if (!structure)
		return WIRE_NOT_OWNED;
	transaction_begin(&transaction, engine, structure, op);
	transaction.op.reply_room = op->count;
	run_hook(&transaction, structure->plugin->operate);
	if (transaction.op.reply_size > op->count)
		transaction_fail(&transaction, WIRE_DECLINED);
	*op->result_size = transaction.op.reply_size;
	return transaction_end(&transaction, structure);
}

void engine_close(struct engine *engine)
{
	for (unsigned int number = 0; number < WIRE_MAX_STRUCTURES; number++)
		remove_structure(engine, number);
	free(engine->structures);
	engine->structures = NULL;
}
