// SPDX-License-Identifier: MIT
#include "util.h"

#include <libfarmem/objects.h>
#include <signal.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

static __thread char last_error[ERROR_LEN];

const char *farmem_error(void)
{
	return last_error;
}

void set_error(int error, const char *format, ...)
{
	va_list arguments;

	va_start(arguments, format);
	vsnprintf(last_error, sizeof(last_error), format, arguments);
	va_end(arguments);
	errno = error;
}

int fail_system(const char *what, const char *object)
{
	int error = errno > 0 ? errno : EIO;

	errno = error;
	return fail(error, "cannot %s %s: %m", what, object);
}

void *allocate(size_t count, size_t size)
{
	void *memory = calloc(count ?: 1, size);

	if (!memory)
		set_error(ENOMEM, "cannot allocate %zu times %zu bytes", count, size);
	return memory;
}

int start_thread(pthread_t *thread, const char *name, void *(*run)(void *), void *argument)
{
	sigset_t all, old;
	int error;

	sigfillset(&all);
	pthread_sigmask(SIG_SETMASK, &all, &old);
	error = pthread_create(thread, NULL, run, argument);
	pthread_sigmask(SIG_SETMASK, &old, NULL);
	if (error) {
		errno = error;
		return fail_system("start the thread", name);
	}
	pthread_setname_np(*thread, name);
	return 0;
}

bool wait_ms(pthread_cond_t *condition, pthread_mutex_t *lock, unsigned int ms)
{
	struct timespec until;

	clock_gettime(CLOCK_MONOTONIC, &until);
	until.tv_nsec += ms * 1000000L;
	until.tv_sec += until.tv_nsec / 1000000000;
	until.tv_nsec %= 1000000000;
	return !pthread_cond_clockwait(condition, lock, CLOCK_MONOTONIC, &until);
}
