/* SPDX-License-Identifier: MIT */
/* The library's cmocka suite, which runs on any store. */
#ifndef TESTS_LIB_SUITE_H
#define TESTS_LIB_SUITE_H

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include <cmocka.h>

#include "support.h"

#define BUDGET (4 * MIB)
#define PAGE (4 * KIB)

struct fixture {
	struct farmem_heap *heap;
	struct farmem_thread *thread;
};

int set_up(void **state);
int tear_down(void **state);
#define heap_test(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)

/* Object i is filled from the seed i + 1. */
struct farmem_ptr *make_objects(const struct fixture *f, size_t count, size_t size, int handler);
void check_objects(const struct fixture *f, struct farmem_ptr *ptrs, size_t count);
void free_objects(const struct fixture *f, struct farmem_ptr *ptrs, size_t count);

/* Pushes everything that is not in use out of local memory. */
void flood(const struct fixture *fixture);

int run_heap_tests(void);
int run_container_tests(void);
int run_structure_tests(void);
int run_hash_tests(void);
int run_graph_tests(void);
int run_task_tests(void);
int run_model_tests(void);

#endif
