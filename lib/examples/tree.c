// SPDX-License-Identifier: MIT
/* A search tree that lies whole in far memory, and tasks that search it one node at a time. */
#include <err.h>
#include <libfarmem/containers.h>
#include <libfarmem/tasks.h>
#include <stdio.h>

#define KEYS 200000
#define SEARCHES 10000
#define TASKS 64

struct node {
	farmem_ref children[2];
	long key, value;
};

static struct farmem_graph *graph;
static farmem_ref root;
static long searches, found;

/* In a scope. */
static struct node *node_at(struct farmem_thread *thread, farmem_ref ref, unsigned int flags)
{
	struct node *node = farmem_node_at(thread, graph, ref, flags);

	if (!node)
		errx(1, "%s", farmem_error());
	return node;
}

/* A balanced tree of the keys from @first to just before @end. */
static farmem_ref build(struct farmem_thread *thread, long first, long end)
{
	long key = first + (end - first) / 2;
	struct node node = { .key = key, .value = key * key };
	farmem_ref ref;

	if (first == end)
		return 0;
	node.children[0] = build(thread, first, key);
	node.children[1] = build(thread, key + 1, end);
	farmem_enter(thread);
	if (farmem_node_new(thread, graph, sizeof(node), &ref))
		errx(1, "%s", farmem_error());
	*node_at(thread, ref, FARMEM_WRITE) = node;
	farmem_leave(thread);
	return ref;
}

/* When a node is far, farmem_node_at() lets the other tasks run. */
static long search(struct farmem_thread *thread, long key)
{
	long value = -1;

	farmem_enter(thread);
	for (farmem_ref ref = root; ref && value < 0;) {
		const struct node *node = node_at(thread, ref, FARMEM_READ);

		if (node->key == key)
			value = node->value;
		ref = node->children[key > node->key];
	}
	farmem_leave(thread);
	return value;
}

/* Tasks of one thread take turns, so the counters need no lock. */
static void search_many(struct farmem_thread *thread, void *unused)
{
	(void)unused;
	while (searches < SEARCHES) {
		long key = searches++ * 7919 % KEYS;

		if (search(thread, key) == key * key)
			found++;
	}
}

int main(void)
{
	struct farmem_options options = { .size = sizeof(options), .local_bytes = 4 << 20 };
	/* A search holds at most 18 small nodes, so all the tasks can be in scopes at once. */
	struct farmem_task_options small = { .size = sizeof(small), .scope_bytes = 1024 };
	struct farmem_heap *heap = farmem_open(&options);
	struct farmem_thread *thread = heap ? farmem_attach(heap) : NULL;
	struct farmem_tasks *tasks = thread ? farmem_tasks_new(thread, &small) : NULL;
	struct farmem_stats before, after;

	graph = tasks ? farmem_graph_new(thread, sizeof(struct node)) : NULL;
	if (!graph)
		errx(1, "%s", farmem_error());
	root = build(thread, 0, KEYS);

	farmem_stats(heap, &before, sizeof(before));
	for (int i = 0; i < TASKS; i++)
		if (farmem_spawn(tasks, search_many, NULL))
			errx(1, "%s", farmem_error());
	farmem_tasks_run(tasks);
	farmem_stats(heap, &after, sizeof(after));
	printf("found %ld of %d, with %lu misses in %lu round trips\n", found, SEARCHES,
	       after.fetches - before.fetches, after.batches - before.batches);

	farmem_tasks_free(tasks);
	farmem_graph_free(thread, graph);
	farmem_detach(thread);
	farmem_close(heap);
	return 0;
}
