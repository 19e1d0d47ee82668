// SPDX-License-Identifier: MIT
/* What the heap promises, one thing at a time. */
#include <pthread.h>
#include <semaphore.h>
#include <unistd.h>

#include "suite.h"

#define HANG_SECONDS 120 /* after which a test that would wait for ever is killed */

static size_t count_local(const struct farmem_ptr *ptrs, size_t count)
{
	size_t local = 0;

	for (size_t i = 0; i < count; i++)
		local += farmem_is_local(&ptrs[i]);
	return local;
}

static void refuses(struct farmem_options options, int error, const char *words)
{
	assert_null(farmem_open(&options));
	assert_int_equal(errno, error);
	assert_non_null(strstr(farmem_error(), words));
}

static void test_bad_options_are_refused_with_the_remedy(void **state)
{
	const size_t size = sizeof(struct farmem_options);
	struct {
		struct farmem_options known;
		uint64_t later;
	} grown = { { sizeof(grown), BUDGET, .store = "file:/tmp" }, 1 };
	struct farmem_heap *heap;

	(void)state;
	refuses((struct farmem_options){ .local_bytes = BUDGET }, EINVAL, "sizeof");
	refuses((struct farmem_options){ size, .local_bytes = MIB }, EINVAL, "at least 2097152");
	refuses((struct farmem_options){ size, .local_bytes = SIZE_MAX }, EINVAL, "8 TiB");
	refuses((struct farmem_options){ size, BUDGET, .scope_bytes = MIB }, EINVAL, "at least");
	refuses((struct farmem_options){ size, BUDGET, .store = "nfs:x" }, EINVAL, "choose file:");
	refuses((struct farmem_options){ size, BUDGET, .store = "file:/nonexistent" }, ENOENT,
		"/nonexistent");
	refuses((struct farmem_options){ size, BUDGET, .store = "tcp://127.0.0.1:0" }, EINVAL,
		"port");

	assert_null(farmem_open(&grown.known));
	assert_int_equal(errno, E2BIG);
	grown.later = 0;
	heap = farmem_open(&grown.known);
	assert_non_null(heap);
	farmem_close(heap);
}

static void test_misuse_is_an_error(void **state)
{
	const struct fixture *f = *state;
	struct farmem_thread *others[64];
	struct farmem_ptr ptr = { 0 };
	size_t count = 0;

	assert_int_equal(check_object(f->thread, &ptr, 0), EFAULT);
	assert_int_equal(farmem_new(f->thread, &ptr, 0, 0), -EINVAL);
	assert_int_equal(farmem_new(f->thread, &ptr, FARMEM_MAX_OBJECT + 1, 0), -EINVAL);
	assert_int_equal(farmem_new(f->thread, &ptr, 1, 1), -EINVAL);
	assert_int_equal(farmem_new(f->thread, &ptr, 1, 0), 0);
	assert_null(farmem_deref(f->thread, &ptr, FARMEM_READ));
	assert_non_null(strstr(farmem_error(), "farmem_enter"));
	farmem_free(f->thread, &ptr);
	farmem_free(f->thread, &ptr);

	while (count < 64 && (others[count] = farmem_attach(f->heap)))
		count++;
	assert_in_range(count, 2, 63);
	assert_non_null(strstr(farmem_error(), "raise local_bytes"));
	while (count)
		farmem_detach(others[--count]);
}

static void test_the_budget_holds_and_clean_objects_are_written_once(void **state)
{
	const struct fixture *f = *state;
	size_t count = 3 * BUDGET / PAGE;
	struct farmem_ptr *ptrs = make_objects(f, count, PAGE, 0);
	uintptr_t lowest = UINTPTR_MAX, highest = 0;

	for (size_t i = 0; i < count; i++) {
		uintptr_t address;

		farmem_enter(f->thread);
		address = (uintptr_t)farmem_deref(f->thread, &ptrs[i], FARMEM_READ);
		farmem_leave(f->thread);
		lowest = address < lowest ? address : lowest;
		highest = address > highest ? address : highest;
	}
	assert_in_range(highest + PAGE - lowest, BUDGET / 2, BUDGET);
	check_objects(f, ptrs, count);
	flood(f);
	assert_int_equal(stats_of(f->heap).writes, count);
	assert_true(stats_of(f->heap).far_bytes >= count * PAGE);
	free_objects(f, ptrs, count);
	assert_true(stats_of(f->heap).far_bytes <= 4 * MIB);
}

static void test_what_fits_is_compacted_and_not_evicted(void **state)
{
	const struct fixture *f = *state;
	size_t count = BUDGET / 4 / KIB;
	struct farmem_ptr *ptrs = make_objects(f, count, KIB, 0);
	uint64_t dice = 1;

	for (size_t round = 0; round < 20 * count; round++) {
		size_t i = below(&dice, count / 2) * 2;

		farmem_free(f->thread, &ptrs[i]);
		expect(!farmem_new(f->thread, &ptrs[i], KIB, 0));
		expect(!write_object(f->thread, &ptrs[i], i + 1));
	}
	check_objects(f, ptrs, count);
	assert_true(stats_of(f->heap).moves > 0);
	/* A round that a scope happens to spoil is followed by one that goes by age. */
	assert_true(stats_of(f->heap).evictions < count / 2);
	free_objects(f, ptrs, count);
}

/* Returns how many of the hot objects are left local after a scan of cold ones. */
static size_t scan(const struct fixture *f, size_t nr_hot, unsigned int flags, bool keep_using)
{
	size_t nr_cold = 3 * BUDGET / PAGE, left;
	struct farmem_ptr *cold = make_objects(f, nr_cold, PAGE, 0), *hot;
	uint64_t fetches;

	flood(f);
	hot = make_objects(f, nr_hot, PAGE, 0);
	fetches = stats_of(f->heap).fetches;
	for (size_t i = 0; i < nr_cold; i++) {
		farmem_enter(f->thread);
		expect(farmem_deref(f->thread, &cold[i], flags));
		expect(!keep_using || farmem_deref(f->thread, &hot[i % nr_hot], FARMEM_READ));
		farmem_leave(f->thread);
	}
	assert_true(stats_of(f->heap).fetches - fetches < nr_cold + nr_hot);
	left = count_local(hot, nr_hot);
	free_objects(f, hot, nr_hot);
	free_objects(f, cold, nr_cold);
	return left;
}

static void test_a_scan_spares_objects_in_use(void **state)
{
	assert_in_range(scan(*state, 100, FARMEM_READ, true), 90, 100);
}

static void test_a_non_temporal_scan_spares_idle_objects_too(void **state)
{
	assert_in_range(scan(*state, 400, FARMEM_READ, false), 0, 64);
	assert_in_range(scan(*state, 400, FARMEM_ONCE, false), 360, 400);
}

static void test_a_scope_holds_its_objects_or_fails(void **state)
{
	const struct fixture *f = *state;
	size_t count = 2 * BUDGET / PAGE, held = 0;
	struct farmem_ptr *ptrs = make_objects(f, count, PAGE, 0);
	void **addresses = zeroed(count, sizeof(*addresses));

	flood(f);
	farmem_enter(f->thread);
	while (held < count &&
	       (addresses[held] = farmem_deref(f->thread, &ptrs[held], FARMEM_READ)))
		held++;
	assert_int_equal(errno, ENOMEM);
	assert_in_range(held, 64 * KIB / PAGE, BUDGET / PAGE);
	for (size_t i = 0; i < held; i++)
		assert_true(is_filled(addresses[i], PAGE, i + 1));
	farmem_leave(f->thread);
	check_objects(f, ptrs, count);
	free_objects(f, ptrs, count);
	free(addresses);
}

static void test_prefetching_leaves_a_scope_its_share(void **state)
{
	const struct fixture *f = *state;
	size_t count = 2 * BUDGET / PAGE, next = 16;
	struct farmem_ptr *ptrs = make_objects(f, count, PAGE, 0);

	flood(f);
	farmem_enter(f->thread);
	for (size_t i = 0; i < 15; i++) {
		while (next < count &&
		       farmem_prefetch(f->thread, &(struct farmem_ptr *){ &ptrs[next] }, 1, 0))
			next++;
		assert_int_equal(check_object(f->thread, &ptrs[i], i + 1), 0);
	}
	farmem_leave(f->thread);
	free_objects(f, ptrs, count);
}

/* The evacuator is waiting for the other handle's scope throughout. */
static void test_a_long_scope_does_not_stop_others_using_what_is_local(void **state)
{
	const struct fixture *f = *state;
	struct farmem_thread *holder = attach(f->heap);
	size_t count = 0, limit = BUDGET / PAGE;
	struct farmem_ptr *ptrs = zeroed(limit, sizeof(*ptrs));

	farmem_enter(holder);
	while (stats_of(f->heap).local_bytes < BUDGET - 256 * KIB) {
		expect(!farmem_new(f->thread, &ptrs[count], PAGE, 0));
		expect(!write_object(f->thread, &ptrs[count], count + 1));
		count++;
	}
	for (int i = 0; i < 20; i++) {
		check_objects(f, ptrs, count);
		usleep(1000);
	}
	assert_int_equal(count_local(ptrs, count), count);
	assert_int_equal(stats_of(f->heap).waits, 0);
	farmem_leave(holder);
	farmem_detach(holder);
	flood(f);
	check_objects(f, ptrs, count);
	free_objects(f, ptrs, count);
}

struct nester {
	struct farmem_heap *outer, *inner;
	pthread_barrier_t *both_full;
	int error;
};

/* Uses up the outer heap within one scope, and then needs memory of the inner one. */
static void *nest(void *argument)
{
	struct nester *nester = argument;
	struct fixture f = { nester->outer, attach(nester->outer) };
	struct farmem_thread *inner = attach(nester->inner);
	struct farmem_ptr *ptrs = zeroed(BUDGET / PAGE, sizeof(*ptrs)), ptr;
	size_t count = 0;

	farmem_enter(f.thread);
	do
		expect(!farmem_new(f.thread, &ptrs[count], PAGE, 0));
	while (farmem_deref(f.thread, &ptrs[count++], FARMEM_READ));
	pthread_barrier_wait(nester->both_full);
	expect(!farmem_new(inner, &ptr, PAGE, 0));
	nester->error = write_object(inner, &ptr, 1);
	farmem_leave(f.thread);

	farmem_free(inner, &ptr);
	free_objects(&f, ptrs, count);
	farmem_detach(inner);
	farmem_detach(f.thread);
	return NULL;
}

static void test_scopes_nested_in_opposite_orders_do_not_deadlock(void **state)
{
	const struct fixture *f = *state;
	struct farmem_heap *other = open_heap(BUDGET);
	pthread_barrier_t both_full;
	struct nester first = { f->heap, other, &both_full, 0 };
	struct nester second = { other, f->heap, &both_full, 0 };
	pthread_t thread;

	alarm(HANG_SECONDS);
	pthread_barrier_init(&both_full, NULL, 2);
	expect(!pthread_create(&thread, NULL, nest, &first));
	nest(&second);
	pthread_join(thread, NULL);
	alarm(0);
	/* Only the one that would have closed the circle goes without. */
	assert_true(!first.error || !second.error);
	assert_int_equal(first.error + second.error, ENOMEM);
	farmem_close(other);
}

static void test_prefetches_share_round_trips(void **state)
{
	const struct fixture *f = *state;
	struct farmem_ptr *ptrs = make_objects(f, 500, 64, 0), *list[500];
	struct farmem_stats before;

	flood(f);
	assert_int_equal(count_local(ptrs, 500), 0);
	for (size_t i = 0; i < 500; i++)
		list[i] = &ptrs[i];
	before = stats_of(f->heap);
	for (size_t done = 0; done < 500; usleep(100))
		done += farmem_prefetch(f->thread, list + done, 500 - done, FARMEM_READ);
	check_objects(f, ptrs, 500);
	assert_int_equal(stats_of(f->heap).prefetches - before.prefetches, 500);
	assert_true(stats_of(f->heap).batches - before.batches < 10);
	free_objects(f, ptrs, 500);
}

struct judge {
	enum farmem_verdict verdict;
	size_t calls;
};

static enum farmem_verdict judge(void *context, struct farmem_ptr *ptr, const void *object,
				 size_t size)
{
	struct judge *judge = context;

	expect(ptr && object && size == PAGE && !is_filled(object, size, 0));
	__atomic_add_fetch(&judge->calls, 1, __ATOMIC_RELAXED);
	return judge->verdict;
}

static void test_handlers_decide_what_leaves(void **state)
{
	static struct judge judges[] = { { FARMEM_EVACUATE, 0 },
					 { FARMEM_RETAIN, 0 },
					 { FARMEM_DISCARD, 0 } };
	const struct fixture *f = *state;
	struct farmem_ptr *ptrs[3];

	for (int i = 0; i < 3; i++)
		ptrs[i] = make_objects(f, 50, PAGE, farmem_add_handler(f->heap, judge, &judges[i]));
	flood(f);
	assert_int_equal(__atomic_load_n(&judges[FARMEM_EVACUATE].calls, __ATOMIC_RELAXED), 50);
	assert_int_equal(stats_of(f->heap).writes, 50);
	assert_int_equal(count_local(ptrs[FARMEM_RETAIN], 50), 50);
	check_objects(f, ptrs[FARMEM_EVACUATE], 50);
	check_objects(f, ptrs[FARMEM_RETAIN], 50);
	assert_int_equal(check_object(f->thread, ptrs[FARMEM_DISCARD], 1), ENODATA);
	for (int i = 0; i < 3; i++)
		free_objects(f, ptrs[i], 50);
}

static void test_retaining_everything_ends_in_an_error(void **state)
{
	static struct judge miser = { FARMEM_RETAIN, 0 };
	const struct fixture *f = *state;
	int handler = farmem_add_handler(f->heap, judge, &miser), error = 0;
	struct farmem_ptr *ptrs = zeroed(BUDGET / PAGE, sizeof(*ptrs));
	size_t count;

	for (count = 0; !error && count < BUDGET / PAGE; count++) {
		expect(!farmem_new(f->thread, &ptrs[count], PAGE, handler));
		error = write_object(f->thread, &ptrs[count], count + 1);
	}
	assert_int_equal(error, ENOMEM);
	assert_non_null(strstr(farmem_error(), "handlers retain"));
	assert_true(count > BUDGET / PAGE / 2);
	check_objects(f, ptrs, count - 1);
	free_objects(f, ptrs, count);
	flood(f);
}

struct watch {
	pthread_t first;
	bool inside, second_seen;
};

static enum farmem_verdict note_thread(void *context, struct farmem_ptr *ptr, const void *object,
				       size_t size)
{
	struct watch *watch = context;

	expect(ptr && object && size);
	expect(!__atomic_exchange_n(&watch->inside, true, __ATOMIC_RELAXED));
	usleep(100);
	watch->first = watch->first ?: pthread_self();
	if (watch->first != pthread_self())
		__atomic_store_n(&watch->second_seen, true, __ATOMIC_RELAXED);
	__atomic_store_n(&watch->inside, false, __ATOMIC_RELAXED);
	return FARMEM_EVACUATE;
}

static void test_more_threads_get_more_workers_but_handlers_take_turns(void **state)
{
	static struct watch watch;
	const struct fixture *f = *state;
	int handler = farmem_add_handler(f->heap, note_thread, &watch);
	struct farmem_thread *others[] = { attach(f->heap), attach(f->heap), attach(f->heap) };
	size_t count = 2 * BUDGET / FARMEM_MAX_OBJECT;

	alarm(HANG_SECONDS);
	while (!__atomic_load_n(&watch.second_seen, __ATOMIC_RELAXED)) {
		struct farmem_ptr *ptrs = make_objects(f, count, FARMEM_MAX_OBJECT, handler);

		check_objects(f, ptrs, count);
		free_objects(f, ptrs, count);
	}
	alarm(0);
	for (size_t i = 0; i < 3; i++)
		farmem_detach(others[i]);
}

struct gate {
	bool shut;
	sem_t reached, opened;
};

static enum farmem_verdict retain_at_gate(void *context, struct farmem_ptr *ptr, const void *object,
					  size_t size)
{
	struct gate *gate = context;

	expect(ptr && object && size);
	if (__atomic_exchange_n(&gate->shut, false, __ATOMIC_ACQ_REL))
		expect(!sem_post(&gate->reached) && !sem_wait(&gate->opened));
	return FARMEM_RETAIN;
}

static void test_no_thread_waits_while_a_stuck_heap_tries_again(void **state)
{
	static struct gate gate;
	const struct fixture *f = *state;
	int handler = farmem_add_handler(f->heap, retain_at_gate, &gate), error = 0;
	struct farmem_ptr *ptrs = zeroed(BUDGET / PAGE, sizeof(*ptrs));
	size_t count;

	expect(!sem_init(&gate.reached, 0, 0) && !sem_init(&gate.opened, 0, 0));
	for (count = 0; !error; count++) {
		expect(!farmem_new(f->thread, &ptrs[count], PAGE, handler));
		error = write_object(f->thread, &ptrs[count], count + 1);
	}
	alarm(HANG_SECONDS);
	__atomic_store_n(&gate.shut, true, __ATOMIC_RELEASE);
	expect(!sem_wait(&gate.reached));
	error = write_object(f->thread, &ptrs[count - 1], count);
	expect(!sem_post(&gate.opened));
	alarm(0);
	assert_int_equal(error, ENOMEM);
	check_objects(f, ptrs, count - 1);
	free_objects(f, ptrs, count);
}

static void test_a_shared_pointer_can_lie_in_a_far_object(void **state)
{
	const struct fixture *f = *state;
	struct farmem_shared *shared = farmem_shared_new(f->thread, 100, 0), **slot;
	struct farmem_ptr holder;

	expect(!write_object(f->thread, farmem_shared_ptr(shared), 7));
	expect(!farmem_new(f->thread, &holder, sizeof(void *), 0));
	farmem_enter(f->thread);
	slot = farmem_deref(f->thread, &holder, FARMEM_WRITE);
	expect(slot);
	*slot = farmem_shared_get(shared);
	farmem_leave(f->thread);
	farmem_shared_put(f->thread, shared);

	flood(f);
	assert_false(farmem_is_local(&holder));
	farmem_enter(f->thread);
	slot = farmem_deref(f->thread, &holder, FARMEM_READ);
	expect(slot && !check_object(f->thread, farmem_shared_ptr(*slot), 7));
	farmem_shared_put(f->thread, *slot);
	farmem_leave(f->thread);
	farmem_free(f->thread, &holder);
}

int run_heap_tests(void)
{
	const struct CMUnitTest heap[] = {
		cmocka_unit_test(test_bad_options_are_refused_with_the_remedy),
		heap_test(test_misuse_is_an_error),
		heap_test(test_the_budget_holds_and_clean_objects_are_written_once),
		heap_test(test_what_fits_is_compacted_and_not_evicted),
		heap_test(test_a_scan_spares_objects_in_use),
		heap_test(test_a_non_temporal_scan_spares_idle_objects_too),
		heap_test(test_a_scope_holds_its_objects_or_fails),
		heap_test(test_prefetching_leaves_a_scope_its_share),
		heap_test(test_a_long_scope_does_not_stop_others_using_what_is_local),
		heap_test(test_scopes_nested_in_opposite_orders_do_not_deadlock),
		heap_test(test_prefetches_share_round_trips),
		heap_test(test_handlers_decide_what_leaves),
		heap_test(test_more_threads_get_more_workers_but_handlers_take_turns),
		heap_test(test_retaining_everything_ends_in_an_error),
		heap_test(test_no_thread_waits_while_a_stuck_heap_tries_again),
		heap_test(test_a_shared_pointer_can_lie_in_a_far_object),
	};

	return cmocka_run_group_tests(heap, NULL, NULL);
}
