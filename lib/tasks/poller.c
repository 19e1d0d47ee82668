// SPDX-License-Identifier: MIT
#include <libfarmem/tasks.h>
#include <poll.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <sys/timerfd.h>
#include <unistd.h>

#include "scheduler.h"

#define MAX_EVENTS 256
#define KNOWN_EVENTS (POLLIN | POLLPRI | POLLOUT | POLLRDHUP)
#define NEVER UINT64_MAX

_Static_assert(KNOWN_EVENTS == (EPOLLIN | EPOLLPRI | EPOLLOUT | EPOLLRDHUP), "the bits differ");

/* One call of farmem_wait_fd(). */
struct watch {
	struct task *task;
	int fd, events, result;
	uint64_t deadline_ns;
	struct watch *next; /* of the same descriptor */
	TAILQ_ENTRY(watch) entry;
};

static int control(struct poller *poller, int operation, int fd, uint32_t events)
{
	return epoll_ctl(poller->epoll, operation, fd,
			 &(struct epoll_event){ .events = events, .data.fd = fd });
}

int poller_init(struct poller *poller)
{
	int err;

	TAILQ_INIT(&poller->by_time);
	poller->epoll = epoll_create1(EPOLL_CLOEXEC);
	poller->bell = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
	poller->timer = timerfd_create(CLOCK_MONOTONIC, TFD_CLOEXEC | TFD_NONBLOCK);
	if (poller->epoll >= 0 && poller->bell >= 0 && poller->timer >= 0 &&
	    !control(poller, EPOLL_CTL_ADD, poller->bell, EPOLLIN) &&
	    !control(poller, EPOLL_CTL_ADD, poller->timer, EPOLLIN))
		return 0;
	err = fail_system("open", "the three descriptors that tasks need");
	poller_destroy(poller);
	errno = -err;
	return err;
}

void poller_destroy(struct poller *poller)
{
	close(poller->epoll);
	close(poller->bell);
	close(poller->timer);
	free(poller->by_fd);
}

void poller_ring(struct poller *poller)
{
	eventfd_write(poller->bell, 1);
}

void poller_silence(struct poller *poller)
{
	eventfd_read(poller->bell, &(eventfd_t){ 0 });
}

/*
 * For one event. A descriptor then stays in the set, disarmed, until the program
 * closes it, so that the next wait takes a single call.
 */
static int arm_fd(struct poller *poller, int fd)
{
	uint32_t events = EPOLLONESHOT;

	for (const struct watch *watch = poller->by_fd[fd]; watch; watch = watch->next)
		events |= watch->events;
	if (!control(poller, EPOLL_CTL_MOD, fd, events))
		return 0;
	return errno == ENOENT ? control(poller, EPOLL_CTL_ADD, fd, events) : -1;
}

/* This also makes the timer unreadable, until then. */
static void arm_timer(struct poller *poller)
{
	const struct watch *first = TAILQ_FIRST(&poller->by_time);
	uint64_t ns = first ? first->deadline_ns : 0;
	struct itimerspec when = { .it_value = { ns / NS_PER_SECOND, ns % NS_PER_SECOND } };

	timerfd_settime(poller->timer, TFD_TIMER_ABSTIME, &when, NULL);
}

static void unlink_fd(struct poller *poller, struct watch *watch)
{
	struct watch **link = &poller->by_fd[watch->fd];

	while (*link != watch)
		link = &(*link)->next;
	*link = watch->next;
}

/* Adds its task to the list that ends at @end, and returns the new end. */
static struct task **finish(struct poller *poller, struct watch *watch, struct task **end)
{
	if (watch->fd >= 0)
		unlink_fd(poller, watch);
	if (watch->deadline_ns != NEVER)
		TAILQ_REMOVE(&poller->by_time, watch, entry);
	*end = watch->task;
	return &watch->task->next;
}

static struct task **collect_fd(struct poller *poller, int fd, int events, struct task **end)
{
	for (struct watch *watch = poller->by_fd[fd]; watch; watch = watch->next) {
		watch->result = events & (watch->events | POLLERR | POLLHUP);
		if (watch->result)
			end = finish(poller, watch, end);
	}
	if (poller->by_fd[fd])
		arm_fd(poller, fd);
	return end;
}

static struct task **collect_timers(struct poller *poller, struct task **end)
{
	uint64_t now = now_ns();
	struct watch *watch;

	while ((watch = TAILQ_FIRST(&poller->by_time)) && watch->deadline_ns <= now)
		end = finish(poller, watch, end);
	arm_timer(poller);
	return end;
}

struct task *poller_collect(struct poller *poller, bool sleep)
{
	struct epoll_event events[MAX_EVENTS];
	struct task *first, **end = &first;
	bool timer = false;
	int count = 0;

	if (sleep || poller->used)
		count = epoll_wait(poller->epoll, events, MAX_EVENTS, sleep ? -1 : 0);
	for (int i = 0; i < count; i++)
		if (events[i].data.fd == poller->timer)
			timer = true;
		else if (events[i].data.fd != poller->bell)
			end = collect_fd(poller, events[i].data.fd, events[i].events, end);
	if (timer)
		end = collect_timers(poller, end);
	*end = NULL;
	return first;
}

static int cover(struct poller *poller, size_t fd)
{
	size_t wanted = 2 * fd + 1;
	struct watch **by_fd;

	if (fd < poller->nr_fds)
		return 0;
	by_fd = reallocarray(poller->by_fd, wanted, sizeof(struct watch *));
	if (!by_fd)
		return -1;
	memset(by_fd + poller->nr_fds, 0, (wanted - poller->nr_fds) * sizeof(struct watch *));
	poller->by_fd = by_fd;
	poller->nr_fds = wanted;
	return 0;
}

static bool link_fd(struct poller *poller, struct watch *watch)
{
	if (cover(poller, watch->fd))
		return false;
	watch->next = poller->by_fd[watch->fd];
	poller->by_fd[watch->fd] = watch;
	if (!arm_fd(poller, watch->fd))
		return true;
	unlink_fd(poller, watch);
	return false;
}

/* From the back, where it belongs if all timeouts are alike. */
static void link_timer(struct poller *poller, struct watch *watch)
{
	struct watch *earlier = TAILQ_LAST(&poller->by_time, watches);

	while (earlier && earlier->deadline_ns > watch->deadline_ns)
		earlier = TAILQ_PREV(earlier, watches, entry);
	if (earlier) {
		TAILQ_INSERT_AFTER(&poller->by_time, earlier, watch, entry);
		return;
	}
	TAILQ_INSERT_HEAD(&poller->by_time, watch, entry);
	arm_timer(poller);
}

static int wait_as_thread(const struct watch *watch)
{
	struct pollfd one = { watch->fd, watch->events, 0 };
	int count;

	do {
		uint64_t left = watch->deadline_ns - least(now_ns(), watch->deadline_ns);
		struct timespec timeout = { left / NS_PER_SECOND, left % NS_PER_SECOND };

		count = ppoll(&one, 1, watch->deadline_ns == NEVER ? NULL : &timeout, NULL);
	} while (count < 0 && errno == EINTR);
	if (one.revents & POLLNVAL)
		errno = EBADF;
	else if (count >= 0)
		return one.revents;
	return fail_system("wait for", "the descriptor");
}

int farmem_wait_fd(int fd, int events, int timeout_ms)
{
	struct watch watch = { .task = task_or_host(), .fd = fd, .events = events };
	struct poller *poller;

	if (events & ~KNOWN_EVENTS)
		return fail(EINVAL, "wait only for POLLIN, POLLPRI, POLLOUT and POLLRDHUP");
	watch.deadline_ns = timeout_ms < 0 ? NEVER : now_ns() + timeout_ms * NS_PER_MS;
	if (!watch.task || !timeout_ms)
		return wait_as_thread(&watch);
	poller = &watch.task->scheduler->poller;
	/* epoll refuses files, which are always ready. */
	if (fd >= 0 && !link_fd(poller, &watch))
		return errno == EPERM ? events & (POLLIN | POLLOUT) :
					fail_system("wait for", "the descriptor");
	if (timeout_ms > 0)
		link_timer(poller, &watch);
	poller->used = true;
	task_suspend(watch.task);
	return watch.result;
}
