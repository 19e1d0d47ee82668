// SPDX-License-Identifier: MIT
/* What tasks promise, one thing at a time. */
#include <fcntl.h>
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <sys/socket.h>
#include <unistd.h>

#include "suite.h"

#define CROWD 64

/* What the tasks of one test share. */
struct scene {
	const struct fixture *f;
	struct farmem_tasks *tasks;
	struct farmem_ptr *ptrs;
	size_t count, next, ended;
	size_t inside, most_inside;
	struct farmem_mutex mutex;
	struct farmem_cond cond;
	int fds[2];
};

static struct scene begin(const struct fixture *f, size_t scope_bytes)
{
	struct farmem_task_options options = { sizeof(options), 0, scope_bytes };
	struct scene scene = { .f = f, .tasks = farmem_tasks_new(f->thread, &options) };

	expect(scene.tasks);
	return scene;
}

static void spawn(struct scene *scene, size_t count, farmem_task *run)
{
	while (count--)
		expect(!farmem_spawn(scene->tasks, run, scene));
}

static void make_far_objects(struct scene *scene, size_t count, size_t size)
{
	scene->count = count;
	scene->ptrs = make_objects(scene->f, count, size, 0);
	flood(scene->f);
}

static void end(struct scene *scene)
{
	farmem_tasks_free(scene->tasks);
	free_objects(scene->f, scene->ptrs, scene->count);
}

static void check_one_at_a_time(struct farmem_thread *thread, void *argument)
{
	struct scene *scene = argument;

	for (size_t i; (i = scene->next++) < scene->count;)
		expect(!check_object(thread, &scene->ptrs[i], i + 1));
	scene->ended++;
}

static void test_the_misses_of_tasks_share_round_trips(void **state)
{
	struct scene scene = begin(*state, 256);
	struct farmem_stats before, after;

	make_far_objects(&scene, 20 * CROWD, 64);
	before = stats_of(scene.f->heap);
	spawn(&scene, CROWD, check_one_at_a_time);
	assert_int_equal(farmem_tasks_run(scene.tasks), 0);
	after = stats_of(scene.f->heap);
	assert_int_equal(scene.ended, CROWD);
	assert_int_equal(after.fetches - before.fetches, scene.count);
	assert_true(after.batches - before.batches < scene.count / 4);
	end(&scene);
}

static void check_all(struct farmem_thread *thread, void *argument)
{
	struct scene *scene = argument;

	for (size_t i = 0; i < scene->count; i++)
		expect(!check_object(thread, &scene->ptrs[i], i + 1));
}

static void test_tasks_that_miss_one_object_fetch_it_once(void **state)
{
	struct scene scene = begin(*state, 0);
	uint64_t before;

	make_far_objects(&scene, 10, 64);
	before = stats_of(scene.f->heap).fetches;
	spawn(&scene, 8, check_all);
	assert_int_equal(farmem_tasks_run(scene.tasks), 0);
	assert_int_equal(stats_of(scene.f->heap).fetches - before, scene.count);
	end(&scene);
}

/* Takes all that a scope is promised, and must find it unchanged after the others have run. */
static void fill_scopes(struct farmem_thread *thread, void *argument)
{
	struct scene *scene = argument;
	const void *held[4];

	for (size_t first; (first = 4 * scene->next++) < scene->count;) {
		farmem_enter(thread);
		if (++scene->inside > scene->most_inside)
			scene->most_inside = scene->inside;
		for (size_t i = 0; i < 4; i++)
			expect(held[i] =
				       farmem_deref(thread, &scene->ptrs[first + i], FARMEM_WRITE));
		farmem_yield();
		for (size_t i = 0; i < 4; i++)
			expect(is_filled(held[i], PAGE, first + i + 1));
		scene->inside--;
		farmem_leave(thread);
	}
}

/* If all were let in at once, their scopes would need twice the budget. */
static void test_each_tasks_scope_gets_its_share_and_keeps_it(void **state)
{
	struct scene scene = begin(*state, 4 * (PAGE + 16));

	make_far_objects(&scene, 3 * BUDGET / PAGE, PAGE);
	spawn(&scene, 2 * BUDGET / (4 * PAGE), fill_scopes);
	assert_int_equal(farmem_tasks_run(scene.tasks), 0);
	assert_in_range(scene.most_inside, 4, BUDGET / 4 / (4 * PAGE));
	end(&scene);
}

static void fail_in_its_own_way(struct farmem_thread *thread, void *argument)
{
	struct scene *scene = argument;
	size_t size = FARMEM_MAX_OBJECT + ++scene->next;
	struct farmem_ptr ptr;
	char words[32];

	expect(!*farmem_error() && farmem_new(thread, &ptr, size, 0) == -EINVAL);
	errno = size;
	farmem_yield();
	snprintf(words, sizeof(words), "not %zu;", size);
	expect(errno == (int)size && strstr(farmem_error(), words));
	scene->ended++;
}

static void test_a_task_has_its_own_errors(void **state)
{
	struct scene scene = begin(*state, 0);

	assert_int_equal(farmem_spawn(scene.tasks, NULL, NULL), -EINVAL);
	for (int round = 0; round < 2; round++) {
		spawn(&scene, 3, fail_in_its_own_way);
		assert_int_equal(farmem_tasks_run(scene.tasks), 0);
	}
	assert_int_equal(scene.ended, 6);
	assert_non_null(strstr(farmem_error(), "is NULL"));
	end(&scene);
}

static bool is_blocked(int number)
{
	sigset_t set;

	expect(!pthread_sigmask(SIG_BLOCK, NULL, &set));
	return sigismember(&set, number);
}

static void note_the_mask(struct farmem_thread *thread, void *argument)
{
	struct scene *scene = argument;

	(void)thread;
	scene->ended += is_blocked(SIGUSR1);
}

static void test_a_task_has_its_threads_signal_mask(void **state)
{
	struct scene scene = begin(*state, 0);
	sigset_t set;

	sigemptyset(&set);
	sigaddset(&set, SIGUSR1);
	for (size_t round = 0; round < 3; round++) {
		spawn(&scene, 1, note_the_mask);
		expect(!pthread_sigmask(round == 1 ? SIG_BLOCK : SIG_UNBLOCK, &set, NULL));
		assert_int_equal(farmem_tasks_run(scene.tasks), 0);
		assert_int_equal(scene.ended, round > 0);
	}
	end(&scene);
}

static void test_an_event_loop_runs_tasks_through_the_descriptor(void **state)
{
	struct scene scene = begin(*state, 0);
	struct pollfd events = { farmem_tasks_fd(scene.tasks), POLLIN, 0 };

	make_far_objects(&scene, 100, 64);
	assert_int_equal(poll(&events, 1, 0), 0);
	spawn(&scene, 4, check_one_at_a_time);
	do
		assert_int_equal(poll(&events, 1, 120000), 1);
	while (farmem_tasks_poll(scene.tasks) > 0);
	assert_int_equal(scene.ended, 4);
	assert_int_equal(poll(&events, 1, 0), 0);
	end(&scene);
}

static void hold_the_mutex_over_a_miss(struct farmem_thread *thread, void *argument)
{
	struct scene *scene = argument;

	farmem_lock(&scene->mutex);
	farmem_yield();
	check_all(thread, scene);
	scene->ended++;
	farmem_unlock(&scene->mutex);
}

static void test_the_loop_can_wait_for_what_a_task_holds(void **state)
{
	struct scene scene = begin(*state, 0);

	make_far_objects(&scene, 10, 64);
	spawn(&scene, 1, hold_the_mutex_over_a_miss);
	assert_int_equal(farmem_tasks_poll(scene.tasks), 1);
	farmem_lock(&scene.mutex);
	assert_int_equal(scene.ended, 1);
	farmem_unlock(&scene.mutex);
	end(&scene);
}

#define PLAYERS 6 /* two threads, and two tasks in each of two more */
#define LAPS 100

static void take_turns(struct farmem_thread *thread, void *argument)
{
	struct scene *scene = argument;
	size_t player;

	(void)thread;
	farmem_lock(&scene->mutex);
	player = scene->ended++;
	for (size_t lap = 0; lap < LAPS; lap++) {
		while (scene->next % PLAYERS != player)
			farmem_cond_wait(&scene->cond, &scene->mutex);
		expect(!scene->inside++);
		farmem_wait_fd(-1, 0, !lap);
		scene->inside--;
		scene->next++;
		farmem_cond_broadcast(&scene->cond);
	}
	farmem_unlock(&scene->mutex);
}

static void *play_alone(void *scene)
{
	take_turns(NULL, scene);
	return NULL;
}

static void *play_in_tasks(void *argument)
{
	struct scene *scene = argument;
	struct farmem_thread *thread = attach(scene->f->heap);
	struct farmem_tasks *tasks = farmem_tasks_new(thread, NULL);

	expect(tasks && !farmem_spawn(tasks, take_turns, scene) &&
	       !farmem_spawn(tasks, take_turns, scene));
	expect(farmem_spawn(scene->tasks, take_turns, scene) == -EINVAL);
	farmem_tasks_free(tasks);
	farmem_detach(thread);
	return NULL;
}

static void test_locks_work_between_threads_and_their_tasks(void **state)
{
	struct scene scene = begin(*state, 0);
	pthread_t threads[4];

	for (size_t i = 0; i < 4; i++)
		expect(!pthread_create(&threads[i], NULL, i % 2 ? play_alone : play_in_tasks,
				       &scene));
	for (size_t i = 0; i < 4; i++)
		pthread_join(threads[i], NULL);
	assert_int_equal(scene.next, PLAYERS * LAPS);
	end(&scene);
}

static void await_input(struct farmem_thread *thread, void *argument)
{
	struct scene *scene = argument;

	(void)thread;
	expect(!farmem_wait_fd(scene->fds[0], POLLIN, 1));
	scene->next++;
	expect(farmem_wait_fd(scene->fds[0], POLLIN, 120000) == POLLIN);
	scene->ended++;
}

static void await_room_and_write(struct farmem_thread *thread, void *argument)
{
	struct scene *scene = argument;
	int file = open("/proc/self/exe", O_RDONLY | O_CLOEXEC);

	(void)thread;
	expect(farmem_wait_fd(file, POLLIN, -1) == POLLIN && !close(file));
	expect(farmem_wait_fd(file, POLLIN, -1) == -EBADF);
	expect(farmem_wait_fd(scene->fds[0], POLLNVAL, -1) == -EINVAL);
	while (scene->next < 2)
		expect(!farmem_wait_fd(-1, 0, 1));
	expect(farmem_wait_fd(scene->fds[0], POLLOUT, -1) == POLLOUT && !scene->ended);
	expect(write(scene->fds[1], "", 1) == 1);
}

static void test_several_tasks_can_wait_for_one_descriptor(void **state)
{
	struct scene scene = begin(*state, 0);

	expect(!socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, scene.fds));
	spawn(&scene, 2, await_input);
	spawn(&scene, 1, await_room_and_write);
	assert_int_equal(farmem_tasks_run(scene.tasks), 0);
	assert_int_equal(scene.ended, 2);
	close(scene.fds[0]);
	close(scene.fds[1]);
	end(&scene);
}

static void misbehave(struct farmem_thread *thread, void *argument)
{
	struct scene *scene = argument;

	expect(farmem_tasks_run(scene->tasks) == -EINVAL);
	farmem_detach(thread);
	farmem_enter(thread);
}

static void test_misuse_of_tasks_is_an_error(void **state)
{
	const struct fixture *f = *state;
	const struct farmem_task_options bad[] = {
		{ 0 },
		{ sizeof(*bad), PAGE, 0 },
		{ sizeof(*bad), 0, BUDGET },
	};
	struct scene scene;

	for (size_t i = 0; i < sizeof(bad) / sizeof(*bad); i++)
		assert_true(!farmem_tasks_new(f->thread, &bad[i]) && errno == EINVAL);
	scene = begin(f, 0);
	assert_true(!farmem_tasks_new(f->thread, NULL) && errno == EBUSY);
	spawn(&scene, 1, misbehave);
	farmem_enter(f->thread);
	assert_int_equal(farmem_tasks_poll(scene.tasks), -EINVAL);
	farmem_leave(f->thread);
	assert_int_equal(farmem_tasks_run(scene.tasks), 0);
	/* This would wait for ever if the task's scope had outlived it. */
	flood(f);
	end(&scene);
}

int run_task_tests(void)
{
	const struct CMUnitTest tasks[] = {
		heap_test(test_the_misses_of_tasks_share_round_trips),
		heap_test(test_tasks_that_miss_one_object_fetch_it_once),
		heap_test(test_each_tasks_scope_gets_its_share_and_keeps_it),
		heap_test(test_a_task_has_its_own_errors),
		heap_test(test_a_task_has_its_threads_signal_mask),
		heap_test(test_an_event_loop_runs_tasks_through_the_descriptor),
		heap_test(test_the_loop_can_wait_for_what_a_task_holds),
		heap_test(test_locks_work_between_threads_and_their_tasks),
		heap_test(test_several_tasks_can_wait_for_one_descriptor),
		heap_test(test_misuse_of_tasks_is_an_error),
	};

	return cmocka_run_group_tests(tasks, NULL, NULL);
}
