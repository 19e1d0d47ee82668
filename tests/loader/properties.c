// SPDX-License-Identifier: GPL-2.0
#include "properties.h"

#include <assert.h>
#include <locale.h>
#include <string.h>
#include <sys/mman.h>
#include <wchar.h>
#include <wctype.h>
#include <zlib.h>

#include "loader/backends/backend.h"
#include "loader/base/report.h"
#include "loader/base/text.h"
#include "loader/config/config.h"
#include "loader/config/ini.h"
#include "loader/monitor/heat.h"
#include "loader/policy/policy.h"
#include "loader/trace/codec.h"
#include "loader/trace/trace.h"

#define SETTING_LEN 32
#define VALUES_LEN 64

bool put_input(struct input *input, const void *bytes, size_t size)
{
	assert(size <= MAX_INPUT_BYTES);
	memcpy(input->bytes, bytes, size);
	input->bytes[size] = '\0';
	input->size = size;
	return true;
}

static bool pick(const char *const *texts, unsigned int number, struct input *input)
{
	return texts[number] && put_input(input, texts[number], strlen(texts[number]));
}

static bool sample_size(unsigned int number, struct input *input)
{
	static const char *const texts[] = { "6G",  "1.5GiB",	 " 512 mb ", "50%",
					     "max", "8191.999P", "4096B",    NULL };

	return pick(texts, number, input);
}

/* An accepted size is in range, agrees with strtold(), and survives being echoed. */
static bool check_size(const struct input *input)
{
	static const char units[] = "bkmgtp";
	struct size size, echoed;
	long double expected;
	char *unit;

	if (size_parse(input->bytes, &size))
		return false;
	assert(size.value && size.kind != SIZE_ABSENT);
	assert(size.kind != SIZE_SHARE || size.value <= SIZE_WHOLE);
	if (size.kind != SIZE_BYTES)
		return true;

	expected = strtold(input->bytes, &unit);
	unit += strspn(unit, " \t\n\v\f\r");
	expected *= 1ULL << 10 * (strchr(units, *unit | 0x20) - units);
	assert(expected - size.value > -2 && expected - size.value < 2);
	if (size.value < 8191ULL << 50) {
		assert(!size_parse(size_text(size.value), &echoed));
		assert(llabs((long long)(echoed.value - size.value)) <= (long long)size.value / 19);
	}
	return true;
}

/* The samples are the examples in the help, so those are checked too. */
static bool sample_command_line(unsigned int number, struct input *input)
{
	for (const struct command *command = commands; command->name; command++)
		for (size_t i = 0; i < ARRAY_SIZE(command->examples); i++)
			if (command->examples[i] && !number--)
				return pick(command->examples, i, input);
	return false;
}

/* An accepted command line gives its command all that it relies on, and nothing foreign. */
static bool check_command_line(const struct input *input)
{
	char *line __free = format_text("%s", input->bytes);
	char **argv __free = allocated(calloc(input->size + 2, sizeof(*argv)));
	const struct command *command;
	struct args args;
	char *rest = line;

	for (size_t i = 0; rest; i++)
		argv[i] = strsep(&rest, " ");
	if (cli_parse(argv, &args)) {
		assert(*failure());
		return false;
	}
	if (args.given & (OPTION(HELP) | OPTION(VERSION)))
		return true;

	command = args.command;
	assert(command && !(args.given & ~(command->options | COMMON_OPTIONS)));
	assert(command->takes_program == (args.program && *args.program));
	for (unsigned int i = 0; i < MAX_WORDS; i++)
		assert(args.words[i] ? i < command->max_words : i >= command->min_words);
	for (unsigned int i = 0; i < args.settings.nr; i++)
		assert(strchr(args.settings.items[i], '='));
	assert(args.interval >= 1 && args.copies <= options[OPT_COPIES].max);
	assert(args.tos <= UINT8_MAX && (!args.encrypt || args.given & OPTION(ENCRYPT)));
	return true;
}

static bool sample_spec(unsigned int number, struct input *input)
{
	static const char *const texts[] = { "zram", "zram:zstd", "block:/dev/sda",
					     "tcp://a,[::1]:7", NULL };

	return pick(texts, number, input);
}

/* Nothing of an accepted spec is lost. */
static bool check_spec(const struct input *input)
{
	const char *target;
	const struct backend_kind *kind = backend_parse_spec(input->bytes, &target);
	char *whole __free = kind ? format_text("%s:%s", kind->name, target) : NULL;

	assert(!kind || !strcmp(whole, input->bytes) || !strcmp(kind->name, input->bytes));
	return kind;
}

static bool sample_name(unsigned int number, struct input *input)
{
	static const char *const texts[] = { "/a b/c\\x2dd.service", "caf\xc3\xa9 \xe2\x82\xac",
					     "\xf0\x9f\x98\x80", "'/'", NULL };

	return pick(texts, number, input);
}

/* jansson and glibc judge whether the result is text. Accepted means left as it was. */
static bool check_name(const struct input *input)
{
	char *terminal __free = text_escape(input->bytes, TEXT_TERMINAL);
	char *label __free = text_escape(input->bytes, TEXT_LABEL);
	char *xml __free = text_escape(input->bytes, TEXT_XML);
	json_auto_t *plain = json_string(input->bytes);
	json_auto_t *escaped = json_text(input->bytes);
	static wchar_t wide[4 * MAX_INPUT_BYTES + 1];

	assert(!plain || json_equal(plain, escaped));
	if (MB_CUR_MAX == 1)
		setlocale(LC_CTYPE, "C.UTF-8");
	assert(mbstowcs(wide, terminal, ARRAY_SIZE(wide)) != (size_t)-1);
	for (const wchar_t *letter = wide; *letter; letter++)
		assert(*letter >= 0xa0 || !iswcntrl(*letter));
	assert(!strpbrk(xml, "<>\"'"));
	for (const char *letter = label; *letter; letter++) {
		assert(*letter != '"' && *letter != '\n');
		if (*letter != '\\')
			continue;
		letter++;
		assert(*letter == '\\' || *letter == '"');
	}
	return !strcmp(terminal, input->bytes);
}

/* A setting in the first SETTING_LEN bytes, then a policy's BTF. */
static bool sample_params(unsigned int number, struct input *input)
{
	static const char *const texts[] = { "drain=on", "offset=-10", "wide=9223372036854775807",
					     "shade=light", NULL };
	struct policy policy;
	const void *btf;
	__u32 size;

	memset(input, 0, sizeof(*input));
	if (!pick(texts, number, input))
		return false;
	assert(!policy_open(TYPED_POLICY, &policy));
	btf = btf__raw_data(bpf_object__btf(policy.object), &size);
	input->size = SETTING_LEN + size;
	assert(input->size <= MAX_INPUT_BYTES);
	memcpy(input->bytes + SETTING_LEN, btf, size);
	policy_close(&policy);
	return true;
}

/* A setting stays within the values, and one that is refused leaves them alone. */
static bool apply_setting(const struct btf *btf, const char *setting)
{
	static const char zeros[VALUES_LEN];
	struct settings settings = { .items = { setting }, .nr = 1 };
	void *values __free = allocated(calloc(1, VALUES_LEN));
	struct params params;
	bool applied;

	if (params_read(&params, btf, values, VALUES_LEN) || !strchr(setting, '='))
		return false;
	applied = !params_apply(&params, &settings, "policy");
	assert(applied || !memcmp(values, zeros, VALUES_LEN));
	json_decref(params_describe(&params));
	json_decref(params_values(&params));
	return applied;
}

static bool check_params(const struct input *input)
{
	char *setting __free = format_text("%.*s", SETTING_LEN, input->bytes);
	struct btf *btf;
	bool applied;

	if (input->size < SETTING_LEN)
		return false;
	libbpf_set_print(NULL);
	btf = btf__new(input->bytes + SETTING_LEN, input->size - SETTING_LEN);
	applied = btf && apply_setting(btf, setting);
	btf__free(btf);
	return applied;
}

/* Each pair of bytes is a gap, as a power of two, and a count of pages. */
static bool sample_extents(unsigned int number, struct input *input)
{
	static const char *const texts[] = { "@a@b@c@d@e@f", "@xPyQzRaSbTcUdVeWfXgHhIiJjKkLlMmNnOo",
					     NULL };

	return pick(texts, number, input);
}

/* However sparse the address space, every page is drawn once, and where it is. */
static bool check_extents(const struct input *input)
{
	static struct extent extents[MAX_INPUT_BYTES / 2];
	const unsigned char *bytes = (const unsigned char *)input->bytes;
	uint64_t address = 0, pages = 0, drawn = 0;
	size_t nr = input->size / 2;
	const struct heat_process *process;
	struct heat_map map;

	if (!nr)
		return false;
	for (size_t i = 0; i < nr; i++) {
		address += EXTENT_BYTES << bytes[2 * i] % 28;
		extents[i] = (struct extent){ .key = { address, 1, 0 },
					      .heat = { bytes[2 * i + 1], 1, 0, 0, 0 } };
		pages += bytes[2 * i + 1] + 1;
	}
	heat_lay_out(&map, extents, nr);
	process = map.processes;
	assert(map.nr_processes == 1 && process->nr_rows <= HEAT_MAX_ROWS);
	for (const struct heat_row *row = process->rows; row < process->rows + process->nr_rows;
	     row++) {
		for (int i = 0; i < row->nr_cells; i++)
			drawn += heat_pages(&row->cells[i]);
		if (row == process->rows + process->nr_rows - 1)
			assert((address - row->address) / process->cell_bytes + 1 ==
			       (uint64_t)row->nr_cells);
	}
	assert(drawn == pages);
	free(map.processes);
	return true;
}

static bool sample_config(unsigned int number, struct input *input)
{
	static const char *const texts[] = {
		"format = 1\n[backend pool]\nspec = rdma://a, b:7\nkey = k\ncopies = 2\n",
		"[backend t]\nspec = TCP://a:7\nkey = k\nencrypt = On\ntos = 104\n",
		"[attach a.slice/b.service] # why\r\nlocal: 1.5g ; so\r\nset = x = 1\r\n",
		"\xef\xbb\xbf[Attach \"/a #b\"]\npolicy = './my.bpf.o'\nbackend = ZRAM\n",
		"[backend d]\nspec = block:/dev/a b\nsize = 8G\n[attach c@.service]\n",
		"[attach w\\x2d*.scope]\nlocal = 512Mi\n[attach /lxc/*]\noffload = Never\n",
		"[pods BestEffort]\nlocal = 12.5%\nmax-far = 2G\nallow-backends = a, zram\n",
		NULL,
	};

	return pick(texts, number, input);
}

/* As a drop-in after itself, a file must mean what it means alone. */
static char *understand(const char *bytes, size_t size)
{
	char *text __free = ini_decode(bytes, size);
	json_auto_t *config = text ? config_parse(text, "input") : NULL;
	json_auto_t *merged = json_deep_copy(config);
	char *alone __free = config_text(config);
	char *together;

	assert(config || *failure());
	if (!config || config_merge(merged, config))
		return NULL;
	together = config_text(merged);
	assert(!strcmp(alone, together));
	return together;
}

/* What is accepted can be written out, and then means the same. */
static bool check_config(const struct input *input)
{
	char *once __free = understand(input->bytes, input->size);
	char *twice __free = once ? understand(once, strlen(once)) : NULL;

	assert(!once || (twice && !strcmp(once, twice)));
	return once;
}

static int see_events(void *context, const struct event *events, int nr)
{
	uint64_t *digest = context;

	for (const struct event *event = events; event < events + nr; event++) {
		assert(event->time_ns >= digest[1] && event->kind <= EVENT_FREE);
		digest[0] = digest[0] * 31 + event->address + event->pid + event->kind;
		digest[1] = event->time_ns;
	}
	return 0;
}

/* A trace that can be read gives the same events again, and their time never goes back. */
static bool check_trace(const struct input *input)
{
	int fd __close = memfd_create("trace", MFD_CLOEXEC);
	char *path __free = format_text("/proc/self/fd/%d", fd);
	uint64_t once[2] = { 0 }, twice[2] = { 0 };
	struct trace trace;
	bool accepted;

	accepted = !write_all(fd, input->bytes, input->size);
	assert(accepted);
	accepted = !trace_open(&trace, path) && !trace_replay(&trace, see_events, once);
	assert(accepted ? !trace_replay(&trace, see_events, twice) && once[0] == twice[0] :
			  *failure());
	trace_close(&trace);
	return accepted;
}

static bool sample_list(unsigned int number, struct input *input)
{
	static const char wide[] = "\xff\xfe"
				   "1\0"
				   "2\0"
				   "\r\0"
				   "\n\0"
				   "3\0";
	static const char *const texts[] = {
		"4096\n0x2000\r\n\n12288.0 # so\n",
		"\xef\xbb\xbf\"Address\",ip,write,pid\r\n\"7f00a\",4f,1,2\r\n7f00b,,w,3\r\n",
		NULL,
	};

	return number ? pick(texts, number - 1, input) : put_input(input, wide, sizeof(wide) - 1);
}

/* The input is one block's events. Its CRC would keep any change from the decoder. */
static bool check_recording(const struct input *input)
{
	static struct input file;
	struct {
		struct trace_header trace;
		struct block_header block;
	} head = { { TRACE_MAGIC, TRACE_VERSION },
		   { input->size, crc32(0, (const void *)input->bytes, input->size) } };

	if (input->size > MAX_INPUT_BYTES - sizeof(head))
		return false;
	put_input(&file, &head, sizeof(head));
	memcpy(file.bytes + file.size, input->bytes, input->size);
	file.size += input->size;
	return check_trace(&file);
}

static bool sample_recording(unsigned int number, struct input *input)
{
	static const struct farmem_event events[] = {
		{ FARMEM_EVENT_LOOK, 0, 7, 1000, 1 << 21,
		  .look = { { 15, 3 }, { 1 }, { 6 }, { 2 } } },
		{ FARMEM_EVENT_MAPPING, 0, 7, 2000, 4096, .mapping = { 4096, 8192, .name = "a" } },
		{ FARMEM_EVENT_FAULT, 0, 7, 3000, (1 << 21) + 5, .fault = { 0x401000, 8, 1 } },
		{ FARMEM_EVENT_PREFETCH, 0, 7, 4000, (1 << 21) + 4096, {} },
		{ FARMEM_EVENT_LOOK, 0, 7, 5000, 1 << 21,
		  .look = { .pages = { 7 }, .accessed = { 3 } } },
		{ TRACE_DROPPED, 0, 0, 6000, 2, {} },
		{ FARMEM_EVENT_EXIT, 0, 7, 7000, 0, {} },
	};
	static struct block block;

	block_reset(&block);
	for (size_t i = 0; i < ARRAY_SIZE(events); i++)
		block_encode(&block, &events[i]);
	return !number && put_input(input, block.bytes, block.header.size);
}

const struct property properties[] = {
	{ "size", check_size, sample_size, 1 },
	{ "command-line", check_command_line, sample_command_line, 1 },
	{ "spec", check_spec, sample_spec, 1 },
	{ "config", check_config, sample_config, 1 },
	{ "patterns", check_patterns, sample_patterns, 8 },
	{ "name", check_name, sample_name, 1 },
	{ "params", check_params, sample_params, 1 },
	{ "extents", check_extents, sample_extents, 1 },
	{ "list", check_trace, sample_list, 8 },
	{ "recording", check_recording, sample_recording, 8 },
	{ "nri-frames", check_frames, sample_frames, 8 },
	{ "annotation", check_annotation, sample_annotation, 4 },
	{ 0 },
};
