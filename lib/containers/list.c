// SPDX-License-Identifier: MIT
/*
 * A list is a local chain of nodes, each with a far block of elements. So no
 * pointer is chased in the store, and the blocks ahead can be fetched together.
 * A change dereferences all that it needs first, and a failure changes nothing.
 */
#include <stdlib.h>
#include <string.h>

#include "array.h"

#define AHEAD 32

struct node {
	struct farmem_ptr block;
	struct node *links[2]; /* by enum farmem_side */
	uint32_t start, count; /* of its elements; none is empty */
};

struct farmem_list {
	struct node end; /* the chain is a ring through this */
	size_t length, element_size, per_node;
};

struct farmem_list *farmem_list_new(struct farmem_thread *thread, size_t element_size)
{
	struct farmem_list *list =
		check_element_size(element_size) ? NULL : allocate(1, sizeof(*list));

	(void)thread;
	if (!list)
		return NULL;
	list->element_size = element_size;
	list->per_node = BLOCK_BYTES / element_size ?: 1;
	list->end.links[FARMEM_FRONT] = &list->end;
	list->end.links[FARMEM_BACK] = &list->end;
	return list;
}

static void free_node(struct farmem_thread *thread, struct node *node)
{
	farmem_free(thread, &node->block);
	free(node);
}

void farmem_list_free(struct farmem_thread *thread, struct farmem_list *list)
{
	if (!list)
		return;
	for (struct node *node = list->end.links[FARMEM_BACK], *next; node != &list->end;
	     node = next) {
		next = node->links[FARMEM_BACK];
		free_node(thread, node);
	}
	free(list);
}

size_t farmem_list_length(const struct farmem_list *list)
{
	return list->length;
}

/* Waits until half of the blocks ahead are used, so that many share a round trip. */
static void fetch_ahead(struct farmem_thread *thread, struct farmem_list *list, struct node *node,
			enum farmem_side towards)
{
	size_t depth = least(AHEAD, log_prefetch_bytes(thread_of(thread)) /
					    footprint(list->per_node * list->element_size));
	struct farmem_ptr *blocks[AHEAD];
	bool due = false;
	size_t count = 0;

	for (; count < depth && node != &list->end; node = node->links[towards]) {
		uint64_t word = load_relaxed(&node->block.word);

		due |= count <= depth / 2 && !(word & (WORD_LOCAL | WORD_BUSY));
		blocks[count++] = &node->block;
	}
	if (due)
		farmem_prefetch(thread, blocks, count, FARMEM_READ);
}

/* In a scope, as are the next four. Returns the node's first element. */
static unsigned char *elements_of(struct farmem_thread *thread, const struct farmem_list *list,
				  struct node *node, unsigned int flags)
{
	unsigned char *block = farmem_deref(thread, &node->block, flags);

	return block ? block + node->start * list->element_size : NULL;
}

/* An empty node on that @side of @neighbour, whose block is local until the scope ends. */
static struct node *add_node(struct farmem_thread *thread, struct farmem_list *list,
			     struct node *neighbour, enum farmem_side side, unsigned char **block)
{
	struct node *node = allocate(1, sizeof(*node));

	if (!node)
		return NULL;
	farmem_new(thread, &node->block, list->per_node * list->element_size, 0);
	*block = farmem_deref(thread, &node->block, FARMEM_WRITE);
	if (!*block) {
		free(node);
		return NULL;
	}
	node->links[!side] = neighbour;
	node->links[side] = neighbour->links[side];
	node->links[side]->links[!side] = node;
	neighbour->links[side] = node;
	return node;
}

/* The node has room. The shorter part moves, if there is room on its side. */
static void put(struct farmem_list *list, struct node *node, unsigned char *elements,
		size_t position, const void *element)
{
	size_t size = list->element_size;

	if (node->start &&
	    (position <= node->count / 2 || node->start + node->count == list->per_node)) {
		memmove(elements - size, elements, position * size);
		elements -= size;
		node->start--;
	} else {
		memmove(elements + (position + 1) * size, elements + position * size,
			(node->count - position) * size);
	}
	memcpy(elements + position * size, element, size);
	node->count++;
	list->length++;
}

/* Makes room at @cursor, whose node is full or the end. Returns its node's elements then. */
static unsigned char *make_room(struct farmem_thread *thread, struct farmem_list *list,
				struct farmem_cursor *cursor)
{
	struct node *node = cursor->opaque[1], *added;
	enum farmem_side side = cursor->position ? FARMEM_BACK : FARMEM_FRONT;
	bool splits = cursor->position && cursor->position < node->count;
	unsigned char *elements = splits ? elements_of(thread, list, node, FARMEM_WRITE) : NULL;
	unsigned char *block;

	added = splits && !elements ? NULL : add_node(thread, list, node, side, &block);
	if (!added)
		return NULL;
	if (splits) {
		added->count = node->count / 2;
		node->count -= added->count;
		memcpy(block, elements + node->count * list->element_size,
		       added->count * list->element_size);
		if (cursor->position <= node->count)
			return elements;
	} else if (side == FARMEM_FRONT && node != &list->end) {
		added->start = list->per_node;
	}
	cursor->opaque[1] = added;
	cursor->position = splits ? cursor->position - node->count : 0;
	return block + added->start * list->element_size;
}

static int insert(struct farmem_thread *thread, struct farmem_cursor *cursor, const void *element)
{
	struct farmem_list *list = cursor->opaque[0];
	struct node *node = cursor->opaque[1], *before = node->links[FARMEM_FRONT];
	struct farmem_cursor place = *cursor;
	unsigned char *elements;

	if (!place.position && before != &list->end && before->count < list->per_node) {
		place.opaque[1] = node = before;
		place.position = before->count;
	}
	if (node == &list->end || node->count == list->per_node)
		elements = make_room(thread, list, &place);
	else
		elements = elements_of(thread, list, node, FARMEM_WRITE);
	if (!elements)
		return -errno;
	put(list, place.opaque[1], elements, place.position, element);
	*cursor = place;
	return 0;
}

int farmem_cursor_insert(struct farmem_thread *thread, struct farmem_cursor *cursor,
			 const void *element)
{
	int err;

	farmem_enter(thread);
	err = insert(thread, cursor, element);
	farmem_leave(thread);
	return err;
}

static int check_element(const struct farmem_cursor *cursor)
{
	const struct farmem_list *list = cursor->opaque[0];

	return cursor->opaque[1] == &list->end ? fail(ENOENT, "there is no element") : 0;
}

/* Out of the list, or with FARMEM_WRITE into it. */
static int transfer(struct farmem_thread *thread, const struct farmem_cursor *cursor, void *element,
		    unsigned int flags)
{
	const struct farmem_list *list = cursor->opaque[0];
	size_t size = list->element_size;
	unsigned char *elements;

	if (check_element(cursor))
		return -ENOENT;
	farmem_enter(thread);
	elements = elements_of(thread, list, cursor->opaque[1], flags);
	if (elements && (flags & FARMEM_WRITE))
		memcpy(elements + cursor->position * size, element, size);
	else if (elements)
		memcpy(element, elements + cursor->position * size, size);
	farmem_leave(thread);
	return elements ? 0 : -errno;
}

int farmem_cursor_get(struct farmem_thread *thread, const struct farmem_cursor *cursor,
		      void *element, unsigned int flags)
{
	return transfer(thread, cursor, element, flags & ~FARMEM_WRITE);
}

int farmem_cursor_set(struct farmem_thread *thread, const struct farmem_cursor *cursor,
		      const void *element)
{
	return transfer(thread, cursor, (void *)element, FARMEM_WRITE);
}

static int close_gap(struct farmem_thread *thread, const struct farmem_list *list,
		     struct node *node, size_t position)
{
	size_t size = list->element_size;
	unsigned char *elements;

	farmem_enter(thread);
	elements = elements_of(thread, list, node, FARMEM_WRITE);
	if (elements)
		memmove(elements + position * size, elements + (position + 1) * size,
			(node->count - position - 1) * size);
	farmem_leave(thread);
	return elements ? 0 : -errno;
}

/* At either end of a node, the block is not touched, and so stays clean. */
int farmem_cursor_erase(struct farmem_thread *thread, struct farmem_cursor *cursor)
{
	struct farmem_list *list = cursor->opaque[0];
	struct node *node = cursor->opaque[1];
	int err = check_element(cursor);

	if (!err && cursor->position && cursor->position + 1 < node->count)
		err = close_gap(thread, list, node, cursor->position);
	if (err)
		return err;
	node->start += !cursor->position;
	list->length--;
	if (--node->count == cursor->position) {
		cursor->opaque[1] = node->links[FARMEM_BACK];
		cursor->position = 0;
	}
	if (!node->count) {
		node->links[FARMEM_FRONT]->links[FARMEM_BACK] = node->links[FARMEM_BACK];
		node->links[FARMEM_BACK]->links[FARMEM_FRONT] = node->links[FARMEM_FRONT];
		free_node(thread, node);
	}
	return 0;
}

struct farmem_cursor farmem_list_end(struct farmem_list *list)
{
	return (struct farmem_cursor){ { list, &list->end }, 0 };
}

static int check_side(enum farmem_side side)
{
	if (side == FARMEM_FRONT || side == FARMEM_BACK)
		return 0;
	return fail(EINVAL, "%d is not an enum farmem_side", side);
}

static void enter_next_node(struct farmem_cursor *cursor, enum farmem_side towards)
{
	struct node *node = ((struct node *)cursor->opaque[1])->links[towards];

	cursor->opaque[1] = node;
	cursor->position = towards == FARMEM_FRONT && node->count ? node->count - 1 : 0;
}

int farmem_cursor_step(struct farmem_thread *thread, struct farmem_cursor *cursor,
		       enum farmem_side towards)
{
	const struct node *node = cursor->opaque[1];

	if (check_side(towards))
		return -EINVAL;
	if (towards == FARMEM_BACK ? cursor->position + 1 < node->count : cursor->position > 0) {
		cursor->position += towards == FARMEM_BACK ? 1 : -1;
		return 0;
	}
	enter_next_node(cursor, towards);
	fetch_ahead(thread, cursor->opaque[0], cursor->opaque[1], towards);
	return check_element(cursor);
}

int farmem_list_push(struct farmem_thread *thread, struct farmem_list *list, enum farmem_side side,
		     const void *element)
{
	struct farmem_cursor cursor = farmem_list_end(list);

	if (check_side(side))
		return -EINVAL;
	if (side == FARMEM_FRONT)
		enter_next_node(&cursor, FARMEM_BACK);
	return farmem_cursor_insert(thread, &cursor, element);
}

int farmem_list_pop(struct farmem_thread *thread, struct farmem_list *list, enum farmem_side side,
		    void *element)
{
	struct farmem_cursor cursor = farmem_list_end(list);
	struct node *node;
	int err;

	if (check_side(side))
		return -EINVAL;
	enter_next_node(&cursor, !side);
	node = cursor.opaque[1];
	if (node->count == 1)
		fetch_ahead(thread, list, node, !side);
	err = farmem_cursor_get(thread, &cursor, element, FARMEM_READ);
	return err ?: farmem_cursor_erase(thread, &cursor);
}
