// SPDX-License-Identifier: GPL-2.0
/* What the configuration's sections and keys mean. Values go through the command line's parser. */
#include "loader/config/config.h"

#include <ctype.h>
#include <string.h>

#include "loader/backends/backend.h"
#include "loader/base/report.h"
#include "loader/base/text.h"
#include "loader/config/ini.h"
#include "loader/config/pods.h"
#include "loader/policy/policy.h"
#include "loader/system/pressure.h"
#include "loader/system/unit.h"

#define MAX_SECTIONS (FARMEM_MAX_ATTACHMENTS + FARMEM_MAX_BACKENDS)
#define NO_OPTION NR_OPTIONS
#define SPEC_MARKS ",:/[]"

struct key {
	const char *section;
	const char *name;
	enum option_id option;
	/* The one spelling of a valid value, or NULL after a fail(). It may change @text. */
	char *(*spell)(char *text, const struct args *args);
};

char *config_size(uint64_t bytes)
{
	const char *unit = "BKMGTP";

	if (bytes == SIZE_UNLIMITED)
		return format_text("max");
	for (; unit[1] && bytes % 1024 == 0; unit++)
		bytes /= 1024;
	return format_text("%llu%c", (unsigned long long)bytes, *unit);
}

static char *spell_as_is(char *text, const struct args *args __unused)
{
	return format_text("%s", text);
}

static char *spell_path(char *text, const struct args *args __unused)
{
	return format_text("%s%s", *text == '/' ? "" : CONFIG_DIR "/", text);
}

static char *spell_policy(char *text, const struct args *args)
{
	return policy_is_path(text) ? spell_path(text, args) : spell_as_is(ini_lower(text), args);
}

static char *spell_size(char *text __unused, const struct args *args)
{
	return config_size(args->size);
}

static char *spell_write_limit(char *text __unused, const struct args *args)
{
	return config_size(args->write_limit);
}

static char *spell_overflow(char *text __unused, const struct args *args)
{
	return format_text(args->overflow ? "yes" : "no");
}

static char *spell_encrypt(char *text __unused, const struct args *args)
{
	return format_text(args->encrypt ? "yes" : "no");
}

static char *spell_offload(char *text, const struct args *args __unused)
{
	if (!strcmp(ini_lower(text), "always") || !strcmp(text, "never"))
		return format_text("%s", text);
	record_failure(EXIT_FAILED, "unknown value '%s'; choose from: always, never", text);
	return NULL;
}

static char *spell_pressure(char *text __unused, const struct args *args)
{
	return pressure_text(args->pressure);
}

static char *spell_local(char *text, const struct args *args)
{
	uint64_t bytes = size_resolve(&args->local, 0);

	if (args->local.kind == SIZE_SHARE)
		record_failure(EXIT_FAILED,
			       "%s is a share of what the cgroup holds, which is nothing when it "
			       "starts; give a size, or let 'farmemctl attach --save' work it out",
			       text);
	else if (bytes < FARMEM_MIN_LOCAL_BYTES)
		record_failure(EXIT_FAILED, "%s is too small to run in; give at least %s", text,
			       size_text(FARMEM_MIN_LOCAL_BYTES));
	else
		return config_size(bytes);
	return NULL;
}

static char *spell_setting(char *text, const struct args *args __unused)
{
	char *value = ini_lower(text);
	const char *key = ini_trim(strsep(&value, "="));

	if (*key)
		return format_text("%s=%s", key, ini_trim(value));
	record_failure(EXIT_FAILED, "the parameter has no name; write set = KEY=VALUE");
	return NULL;
}

/* Spaces between two words stay, to be refused: without them two hosts would read as a third. */
static void drop_padding(char *spec)
{
	char *out = spec;

	for (const char *in = spec; *in; in++)
		if (*in != ' ' || (out > spec && !strchr(SPEC_MARKS, out[-1]) &&
				   !strchr(SPEC_MARKS, in[strspn(in, " ")])))
			*out++ = *in;
	*out = '\0';
}

/* In an address, what follows % is an interface, whose case matters. */
static void lower_hosts(char *spec)
{
	bool is_interface = false;

	for (char *letter = spec; *letter; letter++) {
		is_interface = *letter == '%' || (is_interface && *letter != ',');
		if (!is_interface)
			*letter = (char)tolower((unsigned char)*letter);
	}
}

/* A device's path keeps its case and its spaces. */
static char *spell_spec(char *text, const struct args *args __unused)
{
	char *target = text;
	const char *kind = ini_lower(ini_trim(strsep(&target, ":")));
	char *spec = format_text("%s%s%s", kind, target ? ":" : "", target ? ini_trim(target) : "");

	if (strcmp(kind, block_backend.name) != 0) {
		drop_padding(spec);
		lower_hosts(spec);
	}
	return spec;
}

static const struct key keys[] = {
	{ "backend", "spec", NO_OPTION, spell_spec },
	{ "backend", "size", OPT_SIZE, spell_size },
	{ "backend", "write-limit", OPT_WRITE_LIMIT, spell_write_limit },
	{ "backend", "key", OPT_KEY, spell_path },
	{ "backend", "copies", OPT_COPIES, spell_as_is },
	{ "backend", "timeout", OPT_TIMEOUT, spell_as_is },
	{ "backend", "encrypt", OPT_ENCRYPT, spell_encrypt },
	{ "backend", "tos", OPT_TOS, spell_as_is },
	{ "attach", "policy", OPT_POLICY, spell_policy },
	{ "attach", "pressure", OPT_PRESSURE, spell_pressure },
	{ "attach", "controller", OPT_CONTROLLER, spell_policy },
	{ "attach", "local", OPT_LOCAL, spell_local },
	{ "attach", "backend", OPT_BACKEND, spell_as_is },
	{ "attach", "move-after", OPT_MOVE_AFTER, spell_as_is },
	{ "attach", "overflow", OPT_OVERFLOW, spell_overflow },
	{ "attach", "set", OPT_SET, spell_setting },
	{ "attach", "offload", NO_OPTION, spell_offload },
	{ "pods", "allow-policies", NO_OPTION, pods_spell_names },
	{ "pods", "allow-backends", NO_OPTION, pods_spell_names },
	{ "pods", "max-pressure", NO_OPTION, pods_spell_pressure },
	{ "pods", "min-local", NO_OPTION, pods_spell_size },
	{ "pods", "max-far", NO_OPTION, pods_spell_size },
	{ 0 },
};

bool section_is_backend(const json_t *section)
{
	return !strcmp(get_text(section, "section"), "backend");
}

bool section_is_attach(const json_t *section)
{
	return !strcmp(get_text(section, "section"), "attach");
}

bool section_offloads(const json_t *section)
{
	return strcmp(get_text(section, "offload"), "never") != 0;
}

/* A key's values, one by one, and then NULL. */
static const char *value_at(const json_t *section, const struct key *key, size_t index)
{
	json_t *value = json_object_get(section, key->name);

	if (json_is_array(value))
		return json_string_value(json_array_get(value, index));
	return index ? NULL : json_string_value(value);
}

void section_args(const json_t *section, struct args *args)
{
	const char *value;

	*args = (struct args){ 0 };
	for (const struct key *key = keys; key->name; key++)
		for (size_t i = 0; key->option != NO_OPTION && (value = value_at(section, key, i));
		     i++)
			cli_set_option(args, key->option, value);
}

unsigned long long section_line(const json_t *section, const char *key, size_t index)
{
	const json_t *lines = json_object_get(json_object_get(section, "lines"), key);

	return json_integer_value(json_array_get(lines, index));
}

static void append_to(json_t *object, const char *key, json_t *value)
{
	if (!json_object_get(object, key))
		json_object_set_new(object, key, json_array());
	json_array_append_new(json_object_get(object, key), value);
}

static void put_value(json_t *section, const struct key *key, const char *value)
{
	if (key->option == OPT_SET)
		append_to(section, key->name, json_string(value));
	else
		json_object_set_new(section, key->name, json_string(value));
}

/* The checks know nothing of lines, so the keys are added one by one until the failure is back. */
unsigned long long section_check(const json_t *config, const json_t *section,
				 int (*check)(const json_t *config, const json_t *section))
{
	unsigned long long line = get_number(section, "line");
	char *cause __free = check(config, section) ? format_text("%s", failure()) : NULL;
	json_auto_t *part = json_deep_copy(section);
	const char *value;

	if (!cause)
		return 0;
	for (const struct key *key = keys; key->name; key++)
		json_object_del(part, key->name);
	for (const struct key *key = keys; key->name; key++) {
		for (size_t i = 0; (value = value_at(section, key, i)); i++) {
			if (check(config, part) && !strcmp(failure(), cause))
				return line;
			put_value(part, key, value);
			line = section_line(section, key->name, i);
		}
	}
	record_failure(EXIT_FAILED, "%s", cause);
	return line;
}

/* Whether @text, which follows @before, begins with an option that the file has a key for. */
static bool is_key_option(const char *before, const char *text)
{
	if (strncmp(text, "--", 2) != 0 || (*before && !ends_with(before, " ")) ||
	    ends_with(before, "farmemd's "))
		return false;
	for (const struct key *key = keys; key->name; key++)
		if (!strncmp(text + 2, key->name, strlen(key->name)))
			return true;
	return false;
}

void config_reword_failure(void)
{
	char *reworded __free = format_text("%s", "");
	bool quoted = false;

	/* Quotes hold the user's own text or a whole command, and both stay as they are. */
	for (const char *text = failure(); *text; text++) {
		if (*text == '\'')
			quoted = !quoted && (!*reworded || ends_with(reworded, " "));
		if (!quoted && is_key_option(reworded, text))
			text += 2;
		text_append(&reworded, "%c", *text);
	}
	record_failure(EXIT_FAILED, "%s", reworded);
}

json_t *config_fail(const char *path, unsigned long long line)
{
	config_reword_failure();
	record_failure(EXIT_FAILED, "%s:%llu: %s", path, line, failure());
	return NULL;
}

json_t *config_find(const json_t *config, const char *kind, const char *name)
{
	/* A cgroup's name is a file's, so its case matters. */
	int (*compare)(const char *, const char *) = strcmp(kind, "backend") ? strcmp : strcasecmp;
	json_t *section;
	size_t i;

	json_array_foreach(config, i, section)
		if (!strcmp(get_text(section, "section"), kind) &&
		    !compare(get_text(section, "name"), name))
			return section;
	return NULL;
}

static int check_text(const char *text)
{
	char *printable __free = text_escape(text, TEXT_TERMINAL);

	if (strcmp(printable, text) != 0)
		return fail("'%s' is not plain text; save the file as UTF-8", text);
	if (strchr(text, '"') && strchr(text, '\''))
		return fail("%s holds both kinds of quote; use one", text);
	return 0;
}

/* A pattern of units has their kind in full, and would be a unit's name with a letter for each *. */
static char *attach_name(const char *text)
{
	char *example __free = format_text("%s", text);
	char *name __free = NULL;

	for (char *star = example; (star = strchr(star, '*'));)
		*star = 'x';
	name = unit_or_path(example);
	return *name != '/' && !strchr(text, '/') ? format_text("%s", text) : unit_or_path(text);
}

static int check_attach_name(const char *name, const char *text)
{
	if (unit_is_ours(name))
		return fail("%s is farmem's own and cannot be offloaded; remove the section", name);
	if (*name != '/' || strchr(text, '/'))
		return 0;
	if (strpbrk(text, "*?["))
		return fail(
			"'%s' is not a pattern of units; use no wildcard but *, and end it as in "
			"worker-*.service, or begin a cgroup's path with /",
			text);
	/* Far likelier a mistyped unit, or several, than a cgroup just below the root. */
	return fail("'%s' is not one unit's name; write one in full, such as redis.service, or "
		    "begin a cgroup's path with /",
		    text);
}

static int check_room(const json_t *config)
{
	if (json_array_size(config) < MAX_SECTIONS)
		return 0;
	return fail("there are over %d sections; use a pattern, or attach a common parent",
		    MAX_SECTIONS);
}

static int add_section(json_t *config, const struct ini_line *line, unsigned int number)
{
	static const struct args no_options;
	bool is_attach = !strcmp(line->word, "attach");
	char *name __free = is_attach ? attach_name(line->text) : format_text("%s", line->text);
	bool is_backend = !strcmp(line->word, "backend");
	const json_t *earlier;

	if (!is_attach && !is_backend && strcmp(line->word, "pods") != 0)
		return fail("unknown section '%s'; choose from: attach, backend, pods", line->word);
	if (!is_attach && !is_backend && pods_check_class(name))
		return -1;
	if (!*name || !strcmp(name, "/"))
		return fail("the section names no %s; add one", is_attach ? "cgroup" : "backend");
	if (is_attach && check_attach_name(name, line->text))
		return -1;
	if (is_backend && backend_check(name, zram_backend.name, &no_options))
		return -1;
	earlier = config_find(config, line->word, name);
	if (earlier)
		return fail("%s is on line %llu too; keep one section for it", name,
			    get_number(earlier, "line"));
	if (check_room(config))
		return -1;
	return json_array_append_new(config, json_pack("{ss,ss,si,s{}}", "section", line->word,
						       "name", name, "line", number, "lines"));
}

static const struct key *find_key(const json_t *section, const char *name)
{
	const char *kind = get_text(section, "section");
	char *choices __free = NULL;

	for (const struct key *key = keys; key->name; key++) {
		/* [pods] has the keys of [attach] too. */
		if (strcmp(key->section, kind) != 0 &&
		    !(section_is_pods(section) && !strcmp(key->section, "attach")))
			continue;
		if (!strcmp(key->name, name))
			return key;
		list_append(&choices, key->name);
	}
	record_failure(EXIT_FAILED, "unknown key '%s' for [%s]; choose from: %s", name, kind,
		       choices);
	return NULL;
}

static int check_set_once(const json_t *section, const char *setting)
{
	json_t *settings = json_object_get(section, "set"), *earlier;
	int len = (int)strcspn(setting, "=");
	size_t i;

	json_array_foreach(settings, i, earlier)
		if (!strncmp(json_string_value(earlier), setting, len + 1))
			return fail("the parameter %.*s is set twice; keep one", len, setting);
	return 0;
}

static int add_key(json_t *section, const struct ini_line *line, unsigned int number)
{
	const struct key *key = find_key(section, line->word);
	char *value __free = NULL;
	struct args args;

	if (!key)
		return -1;
	if (key->option != OPT_SET && json_object_get(section, key->name))
		return fail("%s is given twice in this section; keep one", key->name);
	if (!*line->text)
		return fail("%s has no value; give one, or remove the line", key->name);
	section_args(section, &args);
	if (key->option != NO_OPTION && cli_set_option(&args, key->option, line->text))
		return -1;
	if (key->option == OPT_LOCAL && section_is_pods(section))
		value = pods_spell_local(line->text, &args);
	else if (key->spell == spell_offload && section_is_pods(section))
		value = pods_spell_offload(line->text, &args);
	else
		value = key->spell(line->text, &args);
	if (!value || (key->option == OPT_SET && check_set_once(section, value)))
		return -1;
	put_value(section, key, value);
	append_to(json_object_get(section, "lines"), key->name, json_integer(number));
	return 0;
}

static int check_format(const struct ini_line *line)
{
	uint64_t format;

	if (strcmp(line->word, "format") != 0)
		return fail("unknown key '%s' before the first section; only format stands there",
			    line->word);
	if (!parse_number(line->text, &format) || !format)
		return fail("bad format '%s'; write format = %d", line->text, CONFIG_FORMAT);
	if (format > CONFIG_FORMAT)
		return fail("the file is in format %s, and this farmemctl reads up to %d; "
			    "upgrade farmem",
			    line->text, CONFIG_FORMAT);
	return 0;
}

static json_t *last_section(const json_t *config)
{
	return json_array_get(config, json_array_size(config) - 1);
}

static int add_line(json_t *config, char *text, unsigned int number)
{
	struct ini_line line;

	if (ini_split(text, &line))
		return -1;
	if (!line.word)
		return 0;
	if (check_text(line.text))
		return -1;
	if (!line.is_section && !last_section(config))
		return check_format(&line);
	if (line.is_section ? add_section(config, &line, number) :
			      add_key(last_section(config), &line, number))
		return -1;
	set_number(last_section(config), "last_line", number);
	return 0;
}

static int check_backend_keys(const json_t *config __unused, const json_t *section)
{
	struct args args;

	if (!json_object_get(section, "spec"))
		return fail("the backend has no spec; add one, such as spec = zram");
	section_args(section, &args);
	return backend_check(get_text(section, "name"), get_text(section, "spec"), &args);
}

json_t *config_backends(const json_t *config, const char *list)
{
	json_auto_t *names = backend_names(list);
	json_t *sections = json_array(), *name;
	size_t i;

	json_array_foreach(names, i, name)
		json_array_append(sections,
				  config_find(config, "backend", json_string_value(name)));
	return sections;
}

char *config_undeclared(const json_t *config, const char *list)
{
	json_auto_t *names = backend_names(list);
	json_t *name;
	size_t i;

	json_array_foreach(names, i, name)
		if (strcmp(json_string_value(name), DEFAULT_BACKEND) != 0 &&
		    !config_find(config, "backend", json_string_value(name)))
			return format_text("%s", json_string_value(name));
	return NULL;
}

/* Backends are then spelt as they were declared. */
static void respell_list(const json_t *config, json_t *section, const char *key)
{
	json_auto_t *names = backend_names(get_text(section, key));
	char *list __free = format_text("%s", "");
	json_t *item;
	size_t i;

	json_array_foreach(names, i, item) {
		const char *name = json_string_value(item);
		const json_t *backend = config_find(config, "backend", name);

		if (backend)
			name = get_text(backend, "name");
		else if (!strcasecmp(name, DEFAULT_BACKEND))
			name = DEFAULT_BACKEND;
		text_append(&list, "%s%s", i ? "," : "", name);
	}
	if (*list)
		set_text(section, key, list);
}

static void respell_backends(json_t *config)
{
	json_t *section;
	size_t i;

	json_array_foreach(config, i, section) {
		respell_list(config, section, "backend");
		respell_list(config, section, "allow-backends");
	}
}

/* Returns the number of the line that is wrong, or 0. */
static unsigned long long add_lines(json_t *config, char *text)
{
	unsigned long long bad_line;
	json_t *section;
	size_t i;

	for (unsigned int number = 1; text; number++)
		if (add_line(config, strsep(&text, "\n"), number))
			return number;
	json_array_foreach(config, i, section)
		if (section_is_backend(section) &&
		    (bad_line = section_check(config, section, check_backend_keys)))
			return bad_line;
	return 0;
}

json_t *config_parse(const char *text, const char *path)
{
	char *copy __free = format_text("%s", text);
	json_auto_t *config = json_array();
	unsigned long long bad_line = add_lines(config, copy);
	json_t *section;
	size_t i;

	if (bad_line)
		return config_fail(path, bad_line);
	json_array_foreach(config, i, section)
		set_text(section, "file", path);
	respell_backends(config);
	return json_incref(config);
}

void config_remove(json_t *config, const json_t *section)
{
	for (size_t i = json_array_size(config); i--;)
		if (json_array_get(config, i) == section)
			json_array_remove(config, i);
}

char *section_place(const json_t *section)
{
	return format_text("%s:%llu", get_text(section, "file"), get_number(section, "line"));
}

int config_merge(json_t *config, const json_t *later)
{
	json_t *section;
	size_t i;

	json_array_foreach(later, i, section) {
		const json_t *earlier = config_find(config, get_text(section, "section"),
						    get_text(section, "name"));
		char *place __free = section_place(earlier);

		if (earlier)
			set_text(section, "replaces", place);
		config_remove(config, earlier);
		if (check_room(config)) {
			config_fail(get_text(section, "file"), get_number(section, "line"));
			return -1;
		}
		json_array_append(config, section);
	}
	respell_backends(config);
	return 0;
}

char *section_text(const json_t *section)
{
	const char *value = get_text(section, "name");
	char *text = format_text("[%s %s%s%s]\n", get_text(section, "section"), ini_quote(value),
				 value, ini_quote(value));

	for (const struct key *key = keys; key->name; key++)
		for (size_t i = 0; (value = value_at(section, key, i)); i++)
			text_append(&text, "%s = %s%s%s\n", key->name, ini_quote(value), value,
				    ini_quote(value));
	return text;
}

char *config_text(const json_t *config)
{
	char *text = format_text("format = %d\n", CONFIG_FORMAT);
	json_t *section;
	size_t i;

	json_array_foreach(config, i, section) {
		char *lines __free = section_text(section);

		text_append(&text, "\n%s", lines);
	}
	return text;
}
