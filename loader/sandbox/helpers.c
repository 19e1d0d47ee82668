// SPDX-License-Identifier: GPL-2.0
#include "loader/sandbox/helpers.h"

#include <errno.h>
#include <string.h>
#include <sys/param.h>

#include "loader/base/report.h"
#include "loader/sandbox/maps.h"

#define NS_PER_JIFFY 4000000
#define MAX_TIMERS 1024
#define TIMER_ABSOLUTE 1
#define MAX_PRINTED_ARGS 12
#define MAX_FORMAT_BYTES 1024

struct timer {
	uint64_t address; /* of its struct bpf_timer */
	uint64_t map;
	uint64_t callback;
	uint64_t due_ns;
};

/* The kernel's struct bpf_iter_num has room for this. */
struct counter {
	int32_t current, end;
};

static long return_zero(void)
{
	return 0;
}

static uint64_t ktime_get_ns(void)
{
	return sandbox_world.now_ns;
}

static uint64_t jiffies64(void)
{
	return sandbox_world.now_ns / NS_PER_JIFFY;
}

static uint64_t get_current_pid_tgid(void)
{
	return (uint64_t)sandbox_world.pid << 32 | sandbox_world.tid;
}

/* The same in each simulation, so that its counts are too. */
static uint64_t get_prandom_u32(void)
{
	sandbox_world.random =
		sandbox_world.random * 6364136223846793005ULL + 1442695040888963407ULL;
	return sandbox_world.random >> 32;
}

static uint64_t get_current_cgroup_id(void)
{
	return SANDBOX_CGROUP_ID;
}

static void *map_lookup_percpu_elem(uint64_t map, uint64_t key, uint32_t cpu)
{
	return cpu ? NULL : map_lookup_elem(map, key);
}

static long probe_read(uint64_t buffer, uint32_t size)
{
	sandbox_world.memory_was_wanted = true;
	memset(sandbox_at(buffer), 0, size);
	return -EFAULT;
}

static long compare_strings(uint64_t first, uint32_t size, uint64_t second)
{
	return strncmp(sandbox_at(first), sandbox_at(second), size);
}

static long loop(uint32_t turns, uint64_t callback, uint64_t context)
{
	if (turns > SANDBOX_MAX_TURNS)
		return -E2BIG;
	for (uint32_t i = 0; i < turns; i++)
		if ((uint32_t)sandbox_call(sandbox_caller(), callback,
					   (uint64_t[SANDBOX_MAX_ARGS]){ i, context }))
			return i + 1;
	return turns;
}

/* Appends one conversion, which begins after the %, and returns what follows it. */
static const char *convert(char **line, const char *format, uint64_t value)
{
	size_t flags = strspn(format, "0123456789+- "), longs = strspn(format + flags, "l");
	char letter = format[flags + longs];

	if (letter == 's')
		text_append(line, "%.*s", (int)strnlen(sandbox_at(value), MAX_FORMAT_BYTES),
			    (const char *)sandbox_at(value));
	else if (letter == 'c')
		text_append(line, "%c", (char)value);
	else if (letter == 'd' || letter == 'i')
		text_append(line, "%lld", longs ? (long long)value : (int32_t)value);
	else
		text_append(line, letter == 'u' ? "%llu" : "%llx",
			    longs || letter == 'p' ? (unsigned long long)value : (uint32_t)value);
	return format + flags + longs + !!letter;
}

static long trace_vprintk(uint64_t format_at, uint32_t format_size, const uint64_t *values,
			  size_t nr)
{
	char format[MAX_FORMAT_BYTES] = "";
	char *line __free = NULL;

	if (!verbose)
		return 0;
	memcpy(format, sandbox_at(format_at), MIN(format_size, sizeof(format) - 1));
	line = format_text("%.6f: ", (double)sandbox_world.now_ns / 1e9);
	for (const char *next = format; *next;) {
		if (*next == '%' && next[1] != '%' && nr) {
			next = convert(&line, next + 1, *values++);
			nr--;
		} else {
			text_append(&line, "%.*s", *next != '\n', next);
			next += *next == '%' && next[1] == '%' ? 2 : 1;
		}
	}
	note("%s", line);
	return 0;
}

static long print_three(uint64_t format, uint32_t size, uint64_t a, uint64_t b, uint64_t c)
{
	return trace_vprintk(format, size, (uint64_t[]){ a, b, c }, 3);
}

static long print_many(uint64_t format, uint32_t size, uint64_t values_at, uint32_t values_size)
{
	uint64_t values[MAX_PRINTED_ARGS];

	if (values_size > sizeof(values))
		return -EINVAL;
	if (values_size)
		memcpy(values, sandbox_at(values_at), values_size);
	return trace_vprintk(format, size, values, values_size / sizeof(*values));
}

static struct timer *find_timer(uint64_t address)
{
	struct object *object = sandbox_caller();

	for (size_t i = 0; i < object->nr_timers; i++)
		if (object->timers[i].address == address)
			return &object->timers[i];
	return NULL;
}

static long timer_init(uint64_t address, uint64_t map)
{
	struct object *object = sandbox_caller();
	uint64_t key, value;

	map_find_owner(object, map, address, &key, &value);
	if (find_timer(address))
		return -EBUSY;
	if (object->nr_timers == MAX_TIMERS)
		return -ENOMEM;
	object->timers = object->timers ?: allocated(calloc(MAX_TIMERS, sizeof(*object->timers)));
	object->timers[object->nr_timers++] = (struct timer){ address, map, NO_FUNCTION, NO_TIMER };
	return 0;
}

static long timer_set_callback(uint64_t address, uint64_t callback)
{
	struct timer *timer = find_timer(address);

	if (!timer)
		return -EINVAL;
	timer->callback = callback;
	return 0;
}

static long timer_start(uint64_t address, uint64_t ns, uint64_t flags)
{
	struct timer *timer = find_timer(address);

	if (!timer || timer->callback >= sandbox_caller()->nr_insns)
		return -EINVAL;
	timer->due_ns = flags & TIMER_ABSOLUTE ? ns : sandbox_world.now_ns + ns;
	return 0;
}

static long timer_cancel(uint64_t address)
{
	struct timer *timer = find_timer(address);
	bool was_started = timer && timer->due_ns != NO_TIMER;

	if (!timer)
		return -EINVAL;
	timer->due_ns = NO_TIMER;
	return was_started;
}

uint64_t timers_next_ns(const struct object *object)
{
	uint64_t next = NO_TIMER;

	for (size_t i = 0; i < object->nr_timers; i++)
		next = MIN(next, object->timers[i].due_ns);
	return next;
}

void timers_run(struct object *object)
{
	for (size_t i = 0; i < object->nr_timers; i++) {
		struct timer *timer = &object->timers[i];
		uint64_t args[SANDBOX_MAX_ARGS] = { timer->map };

		if (timer->due_ns > sandbox_world.now_ns || timer->callback >= object->nr_insns)
			continue;
		timer->due_ns = NO_TIMER;
		map_find_owner(object, timer->map, timer->address, &args[1], &args[2]);
		sandbox_call(object, timer->callback, args);
	}
}

static int iter_num_new(uint64_t iterator, int32_t start, int32_t end)
{
	bool is_valid = start <= end && (int64_t)end - start <= SANDBOX_MAX_TURNS;

	*(struct counter *)sandbox_at(iterator) =
		(struct counter){ is_valid ? (int32_t)(start - 1U) : 0, is_valid ? end : 0 };
	return is_valid ? 0 : start > end ? -EINVAL : -E2BIG;
}

static int32_t *iter_num_next(uint64_t iterator)
{
	struct counter *counter = sandbox_at(iterator);

	if ((int32_t)(counter->current + 1U) >= counter->end)
		return NULL;
	counter->current = (int32_t)(counter->current + 1U);
	return &counter->current;
}

const struct kfunc common_kfuncs[] = {
	{ "bpf_iter_num_new", iter_num_new },	 { "bpf_iter_num_next", iter_num_next },
	{ "bpf_iter_num_destroy", return_zero }, { "bpf_rcu_read_lock", return_zero },
	{ "bpf_rcu_read_unlock", return_zero },	 { 0 },
};

static void *const helpers[__BPF_FUNC_MAX_ID] = {
	[BPF_FUNC_map_lookup_elem] = map_lookup_elem,
	[BPF_FUNC_map_lookup_percpu_elem] = map_lookup_percpu_elem,
	[BPF_FUNC_map_update_elem] = map_update_elem,
	[BPF_FUNC_map_delete_elem] = map_delete_elem,
	[BPF_FUNC_map_push_elem] = map_push_elem,
	[BPF_FUNC_map_pop_elem] = map_pop_elem,
	[BPF_FUNC_map_peek_elem] = map_peek_elem,
	[BPF_FUNC_for_each_map_elem] = for_each_map_elem,
	[BPF_FUNC_ringbuf_reserve] = ringbuf_reserve,
	[BPF_FUNC_ringbuf_submit] = return_zero,
	[BPF_FUNC_ringbuf_discard] = return_zero,
	[BPF_FUNC_ringbuf_output] = return_zero,
	[BPF_FUNC_ringbuf_query] = return_zero,
	[BPF_FUNC_user_ringbuf_drain] = return_zero,
	[BPF_FUNC_spin_lock] = return_zero,
	[BPF_FUNC_spin_unlock] = return_zero,
	[BPF_FUNC_timer_init] = timer_init,
	[BPF_FUNC_timer_set_callback] = timer_set_callback,
	[BPF_FUNC_timer_start] = timer_start,
	[BPF_FUNC_timer_cancel] = timer_cancel,
	[BPF_FUNC_loop] = loop,
	[BPF_FUNC_ktime_get_ns] = ktime_get_ns,
	[BPF_FUNC_ktime_get_boot_ns] = ktime_get_ns,
	[BPF_FUNC_ktime_get_tai_ns] = ktime_get_ns,
	[BPF_FUNC_jiffies64] = jiffies64,
	[BPF_FUNC_get_prandom_u32] = get_prandom_u32,
	[BPF_FUNC_get_smp_processor_id] = return_zero,
	[BPF_FUNC_get_numa_node_id] = return_zero,
	[BPF_FUNC_get_current_pid_tgid] = get_current_pid_tgid,
	[BPF_FUNC_get_current_cgroup_id] = get_current_cgroup_id,
	[BPF_FUNC_probe_read_user] = probe_read,
	[BPF_FUNC_probe_read_user_str] = probe_read,
	[BPF_FUNC_strncmp] = compare_strings,
	[BPF_FUNC_trace_printk] = print_three,
	[BPF_FUNC_trace_vprintk] = print_many,
};

void *helper_find(int number)
{
	return number >= 0 && number < __BPF_FUNC_MAX_ID ? helpers[number] : NULL;
}

char *helper_describe(int number)
{
#define HELPER_NAME(name) [BPF_FUNC_##name] = #name
	static const char *const names[] = { __BPF_FUNC_MAPPER(HELPER_NAME) };

	if (number < 0 || number >= __BPF_FUNC_MAX_ID)
		return format_text("helper number %d", number);
	return format_text("the helper bpf_%s()", names[number]);
}
