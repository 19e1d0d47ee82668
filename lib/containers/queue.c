// SPDX-License-Identifier: MIT
/* Stacks and queues: a list under a lock. */
#include <libfarmem/containers.h>
#include <libfarmem/tasks.h>
#include <stdlib.h>

#include "lib/util.h"

struct locked_list {
	struct farmem_mutex lock;
	struct farmem_list *list;
};

static void *create(struct farmem_thread *thread, size_t element_size)
{
	struct locked_list *locked = allocate(1, sizeof(*locked));

	if (!locked)
		return NULL;
	locked->list = farmem_list_new(thread, element_size);
	if (locked->list)
		return locked;
	free(locked);
	return NULL;
}

static void destroy(struct farmem_thread *thread, void *container)
{
	struct locked_list *locked = container;

	if (locked)
		farmem_list_free(thread, locked->list);
	free(locked);
}

static size_t length(void *container)
{
	struct locked_list *locked = container;
	size_t count;

	farmem_lock(&locked->lock);
	count = farmem_list_length(locked->list);
	farmem_unlock(&locked->lock);
	return count;
}

/* The scope comes first: entering one may wait for that of a thread that wants the lock. */
static struct farmem_list *lock(struct farmem_thread *thread, struct locked_list *locked)
{
	farmem_enter(thread);
	farmem_lock(&locked->lock);
	return locked->list;
}

static int unlock(struct farmem_thread *thread, struct locked_list *locked, int result)
{
	farmem_unlock(&locked->lock);
	farmem_leave(thread);
	return result;
}

static int push(struct farmem_thread *thread, void *container, const void *element)
{
	struct farmem_list *list = lock(thread, container);

	return unlock(thread, container, farmem_list_push(thread, list, FARMEM_BACK, element));
}

static int pop(struct farmem_thread *thread, void *container, enum farmem_side side, void *element)
{
	struct farmem_list *list = lock(thread, container);

	return unlock(thread, container, farmem_list_pop(thread, list, side, element));
}

struct farmem_stack *farmem_stack_new(struct farmem_thread *thread, size_t element_size)
{
	return create(thread, element_size);
}

void farmem_stack_free(struct farmem_thread *thread, struct farmem_stack *stack)
{
	destroy(thread, stack);
}

size_t farmem_stack_length(struct farmem_stack *stack)
{
	return length(stack);
}

int farmem_stack_push(struct farmem_thread *thread, struct farmem_stack *stack, const void *element)
{
	return push(thread, stack, element);
}

int farmem_stack_pop(struct farmem_thread *thread, struct farmem_stack *stack, void *element)
{
	return pop(thread, stack, FARMEM_BACK, element);
}

struct farmem_queue *farmem_queue_new(struct farmem_thread *thread, size_t element_size)
{
	return create(thread, element_size);
}

void farmem_queue_free(struct farmem_thread *thread, struct farmem_queue *queue)
{
	destroy(thread, queue);
}

size_t farmem_queue_length(struct farmem_queue *queue)
{
	return length(queue);
}

int farmem_queue_push(struct farmem_thread *thread, struct farmem_queue *queue, const void *element)
{
	return push(thread, queue, element);
}

int farmem_queue_pop(struct farmem_thread *thread, struct farmem_queue *queue, void *element)
{
	return pop(thread, queue, FARMEM_FRONT, element);
}
