// SPDX-License-Identifier: MIT
/* An argument, such as 'test_model*', picks tests. */
#include "suite.h"

int set_up(void **state)
{
	struct fixture *fixture = zeroed(1, sizeof(*fixture));

	fixture->heap = open_heap(BUDGET);
	fixture->thread = attach(fixture->heap);
	*state = fixture;
	return 0;
}

int tear_down(void **state)
{
	struct fixture *fixture = *state;

	farmem_detach(fixture->thread);
	farmem_close(fixture->heap);
	free(fixture);
	return 0;
}

struct farmem_ptr *make_objects(const struct fixture *f, size_t count, size_t size, int handler)
{
	struct farmem_ptr *ptrs = zeroed(count, sizeof(*ptrs));

	for (size_t i = 0; i < count; i++) {
		expect(!farmem_new(f->thread, &ptrs[i], size, handler));
		expect(!write_object(f->thread, &ptrs[i], i + 1));
	}
	return ptrs;
}

void check_objects(const struct fixture *f, struct farmem_ptr *ptrs, size_t count)
{
	for (size_t i = 0; i < count; i++)
		expect(!check_object(f->thread, &ptrs[i], i + 1));
}

void free_objects(const struct fixture *f, struct farmem_ptr *ptrs, size_t count)
{
	for (size_t i = 0; i < count; i++)
		farmem_free(f->thread, &ptrs[i]);
	free(ptrs);
}

/* Objects that are only read stay zeros, so this sends nothing of its own. */
void flood(const struct fixture *fixture)
{
	size_t count = 6 * BUDGET / FARMEM_MAX_OBJECT;
	struct farmem_ptr *ptrs = zeroed(count, sizeof(*ptrs));

	for (size_t i = 0; i < count; i++) {
		expect(!farmem_new(fixture->thread, &ptrs[i], FARMEM_MAX_OBJECT, 0));
		farmem_enter(fixture->thread);
		expect(farmem_deref(fixture->thread, &ptrs[i], FARMEM_READ));
		farmem_leave(fixture->thread);
	}
	for (size_t i = 0; i < count; i++)
		farmem_free(fixture->thread, &ptrs[i]);
	free(ptrs);
}

int main(int argc, char **argv)
{
	setenv("FARMEM_TEST_PLUGINS", "build/tests/plugins", 0);
	if (argc > 1)
		cmocka_set_test_filter(argv[1]);
	return !!(run_heap_tests() + run_container_tests() + run_structure_tests() +
		  run_hash_tests() + run_graph_tests() + run_task_tests() + run_model_tests());
}
