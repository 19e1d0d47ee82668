// SPDX-License-Identifier: GPL-2.0
/*
 * Whoever can make a pod writes its annotations, and we run as root. So no byte of one reaches the
 * settings: a number is parsed and written afresh, and a name only picks from a list of the node's.
 */
#include "nri/annotations.h"

#include <string.h>
#include <sys/param.h>

#include "loader/backends/backend.h"
#include "loader/base/report.h"
#include "loader/base/text.h"
#include "loader/config/config.h"
#include "loader/config/ini.h"
#include "loader/config/pods.h"
#include "loader/system/pressure.h"

#define PREFIX "farmem/"
#define MAX_SHOWN_KEY_BYTES 80

/* What a pod's wishes are judged by. */
struct judge {
	const json_t *config;
	const json_t *rules; /* for its class */
	uint64_t limit;
};

uint64_t settings_size(const json_t *settings, const char *key, uint64_t limit)
{
	struct size size;

	if (size_parse(get_text(settings, key), &size) ||
	    (size.kind == SIZE_SHARE && limit == SIZE_UNLIMITED))
		return SIZE_UNLIMITED;
	return size_resolve(&size, limit);
}

/* Each of the next four puts the setting in @asked, or fails. They may change @text. */
static int ask_pressure(const struct judge *judge, char *text, json_t *asked)
{
	const char *most = get_text(judge->rules, "max-pressure");
	unsigned int ppm, max_ppm;
	const char *why = pressure_parse(text, &ppm);
	char *spelt __free = pressure_text(ppm);

	if (why)
		return fail("%s", why);
	if (!pressure_parse(most, &max_ppm) && ppm > max_ppm)
		return fail("this node's max-pressure is %s", most);
	set_text(asked, "pressure", spelt);
	return 0;
}

static uint64_t least_local(const struct judge *judge)
{
	struct size least;

	if (size_parse(get_text(judge->rules, "min-local"), &least) ||
	    (least.kind == SIZE_SHARE && judge->limit == SIZE_UNLIMITED))
		return FARMEM_MIN_LOCAL_BYTES;
	return MAX(size_resolve(&least, judge->limit), FARMEM_MIN_LOCAL_BYTES);
}

static int ask_local(const struct judge *judge, char *text, json_t *asked)
{
	struct size size;
	const char *why = size_parse(text, &size);
	char *spelt __free = NULL;
	uint64_t bytes;

	if (why)
		return fail("%s", why);
	if (size.kind == SIZE_SHARE && judge->limit == SIZE_UNLIMITED)
		return fail("the pod has no memory limit to take a share of; give a size, or a "
			    "limit to each container");
	bytes = size_resolve(&size, judge->limit);
	if (bytes < least_local(judge))
		return fail("that is %s, and this node's min-local is %s", size_text(bytes),
			    size_text(least_local(judge)));
	spelt = config_size(bytes);
	set_text(asked, "local", spelt);
	return 0;
}

static int ask_policy(const struct judge *judge, char *text, json_t *asked)
{
	const char *allowed = get_text(judge->rules, "allow-policies");

	ini_lower(text);
	if (*allowed && !backend_is_among(allowed, text))
		return fail("this node's allow-policies is %s", allowed);
	if (pods_check_policy(text))
		return -1;
	set_text(asked, "policy", text);
	return 0;
}

static const char *pick(const json_t *names, const json_t *wanted)
{
	json_t *name;
	size_t i;

	json_array_foreach(names, i, name)
		if (!strcasecmp(json_string_value(name), json_string_value(wanted)))
			return json_string_value(name);
	return NULL;
}

static int ask_backend(const struct judge *judge, char *text, json_t *asked)
{
	const char *allowed = json_string_value(json_object_get(judge->rules, "allow-backends")) ?:
				      get_text(judge->rules, "backend");
	json_auto_t *choices = backend_names(allowed);
	json_auto_t *names = backend_names(text);
	char *list __free = format_text("%s", "");
	json_t *name;
	size_t i;

	json_array_foreach(names, i, name) {
		if (!pick(choices, name))
			return fail("this node's allow-backends is %s", allowed);
		text_append(&list, "%s%s", i ? "," : "", pick(choices, name));
	}
	if (config_check_tiers(judge->config, list)) {
		config_reword_failure();
		return -1;
	}
	set_text(asked, "backend", list);
	return 0;
}

static const struct wish {
	const char *key;
	int (*ask)(const struct judge *judge, char *text, json_t *asked);
} wishes[] = {
	{ PREFIX "pressure", ask_pressure },
	{ PREFIX "local", ask_local },
	{ PREFIX "policy", ask_policy },
	{ PREFIX "backend", ask_backend },
};

static bool starts_with(const ProtobufCBinaryData *bytes, const char *text)
{
	return bytes->len >= strlen(text) && !memcmp(bytes->data, text, strlen(text));
}

static const struct wish *find_wish(const ProtobufCBinaryData *key)
{
	char *choices __free = NULL;

	for (const struct wish *wish = wishes; wish < wishes + ARRAY_SIZE(wishes); wish++) {
		if (key->len == strlen(wish->key) && starts_with(key, wish->key))
			return wish;
		list_append(&choices, wish->key);
	}
	record_failure(EXIT_FAILED, "unknown annotation %.*s; choose from: %s",
		       (int)MIN(key->len, MAX_SHOWN_KEY_BYTES), key->data, choices);
	return NULL;
}

/* YAML's block scalars end in a line feed. */
static int read_value(const ProtobufCBinaryData *value, char text[MAX_ANNOTATION_BYTES + 1])
{
	size_t len = value->len - (value->len && value->data[value->len - 1] == '\n');

	if (len > MAX_ANNOTATION_BYTES)
		return fail("it is longer than %d bytes", MAX_ANNOTATION_BYTES);
	for (size_t i = 0; i < len; i++) {
		if (value->data[i] < ' ' || value->data[i] > '~')
			return fail("it is not one line of ASCII");
		text[i] = (char)value->data[i];
	}
	text[len] = '\0';
	return 0;
}

static int read_annotation(const struct judge *judge, const Nri__Annotation *annotation,
			   json_t *asked)
{
	const struct wish *wish = find_wish(&annotation->key);
	char text[MAX_ANNOTATION_BYTES + 1];
	char *value;

	if (!wish)
		return -1;
	if (read_value(&annotation->value, text))
		return fail("bad %s: %s", wish->key, failure());
	value = ini_trim(text);
	if (wish->ask(judge, value, asked))
		return fail("bad %s '%s': %s", wish->key, value, failure());
	return 0;
}

static bool offloads(const json_t *rules, const char *when)
{
	return !strcmp(get_text(rules, "offload"), when);
}

static int read_annotations(const struct judge *judge, const Nri__Sandbox *sandbox, json_t *asked)
{
	for (size_t i = 0; i < sandbox->n_annotations; i++) {
		if (!starts_with(&sandbox->annotations[i]->key, PREFIX))
			continue;
		if (offloads(judge->rules, "never"))
			return fail("this node has offload = never for %s pods",
				    get_text(judge->rules, "name"));
		if (read_annotation(judge, sandbox->annotations[i], asked))
			return -1;
	}
	return 0;
}

/* The kubelet keeps pods off the machine's own swap, so pods do not overflow to it unasked. */
static json_t *rules_of(const json_t *config, const char *class)
{
	json_auto_t *presets = json_pack("{ss,ss,ss,ss}", "section", "pods", "backend",
					 DEFAULT_BACKEND, "overflow", "no", "max-far", "100%");
	json_auto_t *declared = pods_rules(config, config_find(config, "pods", class));
	json_t *rules = pods_override(presets, declared);

	set_text(rules, "name", class);
	return rules;
}

json_t *annotations_settle(const json_t *config, const char *class, uint64_t limit,
			   const Nri__Sandbox *sandbox, char **problem)
{
	json_auto_t *rules = rules_of(config, class);
	const struct judge judge = { config, rules, limit };
	json_auto_t *asked = json_object();
	char *local __free = NULL;
	json_t *settings;

	*problem = read_annotations(&judge, sandbox, asked) ? format_text("%s", failure()) : NULL;
	if (*problem)
		json_object_clear(asked);
	if (!json_object_size(asked) && !offloads(rules, "always"))
		return NULL;
	settings = pods_override(rules, asked);
	local = config_size(MAX(settings_size(settings, "local", limit), FARMEM_MIN_LOCAL_BYTES));
	set_text(settings, "local", local);
	return settings;
}
