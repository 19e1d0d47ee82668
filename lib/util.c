// SPDX-License-Identifier: MIT
#include "util.h"

#include <libfarmem/objects.h>
#include <signal.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#define MAX_OPTIONS_SIZE 4096

static __thread char own_error[ERROR_LEN], *redirected;

void redirect_errors(char *text)
{
	redirected = text;
}

const char *farmem_error(void)
{
	return redirected ?: own_error;
}

void set_error(int error, const char *format, ...)
{
	va_list arguments;

	va_start(arguments, format);
	vsnprintf(redirected ?: own_error, ERROR_LEN, format, arguments);
	va_end(arguments);
	errno = error;
}

int fail_system(const char *what, const char *object)
{
	int error = errno > 0 ? errno : EIO;

	errno = error;
	return fail(error, "cannot %s %s: %m", what, object);
}

int copy_options(void *options, size_t size, const void *given, size_t first_size, const char *name)
{
	size_t given_size = given ? *(const size_t *)given : 0;

	if (!given || given_size < first_size || given_size > MAX_OPTIONS_SIZE)
		return fail(EINVAL, "set the options' size to sizeof(struct %s)", name);
	for (size_t i = size; i < given_size; i++)
		if (((const char *)given)[i])
			return fail(E2BIG,
				    "an option of a later release is set; upgrade libfarmem");
	memcpy(options, given, least(given_size, size));
	return 0;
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

uint64_t now_ns(void)
{
	struct timespec now;

	clock_gettime(CLOCK_MONOTONIC, &now);
	return now.tv_sec * NS_PER_SECOND + now.tv_nsec;
}

bool wait_ms(pthread_cond_t *condition, pthread_mutex_t *lock, unsigned int ms)
{
	uint64_t ns = now_ns() + ms * NS_PER_MS;
	struct timespec until = { ns / NS_PER_SECOND, ns % NS_PER_SECOND };

	return !pthread_cond_clockwait(condition, lock, CLOCK_MONOTONIC, &until);
}
