/* SPDX-License-Identifier: GPL-2.0 */
/* A trace of either kind, as a sequence of events. docs/simulating.md has the formats. */
#ifndef FARMEMCTL_TRACE_H
#define FARMEMCTL_TRACE_H

#include "loader/trace/input.h"
#include "loader/trace/mappings.h"

enum event_kind {
	EVENT_READ,
	EVENT_WRITE,
	EVENT_CREATE, /* the page is there, and has not been seen in use */
	EVENT_FREE,
};

struct event {
	uint64_t address;
	uint64_t ip;
	uint64_t time_ns; /* never goes back; 0 unless the trace is timed */
	uint32_t pid, tid;
	enum event_kind kind;
};

struct trace;

/* The functions fail with the cause alone. */
struct trace_format {
	bool is_timed;
	int (*open)(struct trace *trace);
	void (*rewind)(struct trace *trace);
	int (*read)(struct trace *trace, struct event *events, int most);
	void (*close)(struct trace *trace);
};

struct trace {
	const char *name;
	struct trace_input input;
	const struct trace_format *format;
	void *reader; /* the format's */
	struct mappings mappings; /* as of the replay's position, or a little later */
	char *caveat; /* what the user should know of it, once it has been read through; or NULL */
};

/* "-" is standard input. trace_close() is due even after a failure. */
int trace_open(struct trace *trace, const char *path);
void trace_close(struct trace *trace);

/* Gives all the events to @take, some at a time. Stops if that fails. */
int trace_replay(struct trace *trace, int (*take)(void *context, const struct event *, int nr),
		 void *context);

#define TRACE_BATCH 128 /* the most that @take gets at a time */

extern const struct trace_format text_format, recorded_format;

#endif
