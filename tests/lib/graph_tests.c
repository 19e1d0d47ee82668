// SPDX-License-Identifier: MIT
/* What graphs promise. */
#include <malloc.h>

#include "suite.h"

#define DEPTH 17 /* so that the nodes need a budget and a half, and the index fills */

struct fork {
	farmem_ref children[2];
	uint64_t number, padding;
};

/* mallinfo2() does not see a sanitizer's allocator. */
__attribute__((weak)) size_t __sanitizer_get_current_allocated_bytes(void);

static size_t allocated_bytes(void)
{
	if (__sanitizer_get_current_allocated_bytes)
		return __sanitizer_get_current_allocated_bytes();
	return mallinfo2().uordblks + mallinfo2().hblkhd;
}

static farmem_ref grow(struct farmem_thread *thread, struct farmem_graph *graph, uint64_t number)
{
	struct fork fork = { .number = number }, *node;
	farmem_ref ref;

	for (size_t i = 0; i < 2 && !(number >> (DEPTH - 1)); i++)
		fork.children[i] = grow(thread, graph, 2 * number + i);
	farmem_enter(thread);
	expect(!farmem_node_new(thread, graph, sizeof(fork), &ref));
	expect(node = farmem_node_at(thread, graph, ref, FARMEM_WRITE));
	*node = fork;
	farmem_leave(thread);
	return ref;
}

static void descend(struct farmem_thread *thread, struct farmem_graph *graph, farmem_ref ref,
		    uint64_t leaf)
{
	farmem_enter(thread);
	for (int level = DEPTH - 1; level >= 0; level--) {
		const struct fork *fork = farmem_node_at(thread, graph, ref, FARMEM_READ);

		expect(fork && fork->number == leaf >> level);
		ref = fork->children[2 * leaf >> level & 1];
	}
	farmem_leave(thread);
	expect(!ref);
}

/* OpenSSL 3.5 allocates a connection's buffers only at its first transfer. */
static void use_the_store(const struct fixture *f)
{
	struct farmem_ptr ptr = { 0 };
	char *bytes;

	expect(!farmem_new(f->thread, &ptr, sizeof(struct fork), 0));
	farmem_enter(f->thread);
	expect(bytes = farmem_deref(f->thread, &ptr, FARMEM_WRITE));
	*bytes = 1;
	farmem_leave(f->thread);
	flood(f);
	farmem_free(f->thread, &ptr);
}

static void test_a_tree_goes_far_whole(void **state)
{
	const struct fixture *f = *state;
	struct farmem_graph *graph = farmem_graph_new(f->thread, sizeof(struct fork));
	uint64_t dice = 1, leaves = 1 << (DEPTH - 1), fetches;
	farmem_ref root;
	size_t before;

	use_the_store(f);
	before = allocated_bytes();
	root = grow(f->thread, graph, 1);
	flood(f);
	assert_in_range(allocated_bytes(), 0, before + 2 * leaves / 2 - 1);
	fetches = stats_of(f->heap).fetches;
	descend(f->thread, graph, root, leaves);
	descend(f->thread, graph, root, leaves);
	assert_int_equal(stats_of(f->heap).fetches - fetches, DEPTH);
	for (int i = 0; i < 300; i++)
		descend(f->thread, graph, root, leaves + below(&dice, leaves));

	fetches = stats_of(f->heap).fetches;
	assert_true(stats_of(f->heap).far_bytes > 4 * MIB);
	farmem_graph_free(f->thread, graph);
	assert_true(stats_of(f->heap).far_bytes <= 4 * MIB);
	assert_int_equal(stats_of(f->heap).fetches, fetches);
}

static void test_what_is_no_node_is_refused(void **state)
{
	const struct fixture *f = *state;
	struct farmem_graph *graph = farmem_graph_new(f->thread, PAGE);
	struct farmem_graph *other = farmem_graph_new(f->thread, PAGE);
	farmem_ref ref, kept;

	assert_null(farmem_graph_new(f->thread, 0));
	assert_int_equal(farmem_node_new(f->thread, graph, FARMEM_MAX_NODE + 1, &ref), -EINVAL);
	assert_int_equal(farmem_node_new(f->thread, graph, FARMEM_MAX_NODE, &kept), 0);
	assert_int_equal(farmem_node_new(f->thread, graph, FARMEM_MAX_NODE, &ref), 0);
	assert_true(!farmem_node_at(f->thread, graph, ref, FARMEM_READ) && errno == EINVAL);
	assert_int_equal(farmem_node_free(f->thread, other, ref), -EFAULT);
	assert_int_equal(farmem_node_free(f->thread, graph, ref), 0);
	assert_int_equal(farmem_node_free(f->thread, graph, ref), -EFAULT);
	assert_int_equal(farmem_node_free(f->thread, graph, 0), 0);
	farmem_enter(f->thread);
	assert_true(!farmem_node_at(f->thread, graph, kept, 4) && errno == EINVAL);
	assert_true(!farmem_node_at(f->thread, graph, 0, FARMEM_READ) && errno == EFAULT);
	assert_true(!farmem_node_at(f->thread, graph, ~0ULL, FARMEM_READ) && errno == EFAULT);
	assert_true(!farmem_node_at(f->thread, graph, kept | 1ULL << 60, 0) && errno == EFAULT);
	/* It was never written, so its place in the store has no checksum. */
	assert_true(!farmem_node_at(f->thread, graph, ref, FARMEM_READ) && errno == EBADMSG);
	farmem_leave(f->thread);
	farmem_graph_free(f->thread, graph);
	farmem_graph_free(f->thread, other);
}

int run_graph_tests(void)
{
	const struct CMUnitTest graphs[] = {
		heap_test(test_a_tree_goes_far_whole),
		heap_test(test_what_is_no_node_is_refused),
	};

	return cmocka_run_group_tests(graphs, NULL, NULL);
}
