// SPDX-License-Identifier: GPL-2.0
#include "loader/policy/params.h"

#include <ctype.h>
#include <errno.h>
#include <limits.h>
#include <string.h>
#include <strings.h>

#include "loader/base/report.h"
#include "loader/base/text.h"

#define KEY_PREFIX "param_"
#define TAG_PREFIX "farmem:"

static const char *name_at(const struct btf *btf, __u32 offset)
{
	return btf__name_by_offset(btf, offset) ?: "";
}

/* Decimal, or after 0x hexadecimal. Returns the text after it, or NULL. An overflow sets errno. */
static const char *parse_integer(const char *text, long long *number)
{
	const char *digits = text + (*text == '-');
	char *end;

	if (!isdigit((unsigned char)*digits))
		return NULL;
	errno = 0;
	*number = strtoll(text, &end, strncasecmp(digits, "0x", 2) ? 10 : 16);
	return end;
}

static const char *find_tag(const struct btf *btf, __u32 variable_id)
{
	for (__u32 id = 1; id < btf__type_cnt(btf); id++) {
		const struct btf_type *tag = btf__type_by_id(btf, id);
		const char *text = name_at(btf, tag->name_off);

		if (btf_is_decl_tag(tag) && tag->type == variable_id &&
		    !strncmp(text, TAG_PREFIX, strlen(TAG_PREFIX)))
			return text + strlen(TAG_PREFIX);
	}
	return NULL;
}

/* Narrows the range to the tag's. JSON stops at LLONG_MAX, so a larger bound does too. */
static bool read_tag(struct param *param, const char *tag)
{
	long long min, max;

	tag = tag ? parse_integer(tag, &min) : NULL;
	tag = tag && *tag == ':' ? parse_integer(tag + 1, &max) : NULL;
	if (!tag || *tag != ':')
		return false;
	param->description = tag + 1;
	if (min > param->min)
		param->min = min;
	if (max < param->max)
		param->max = max;
	return param->min <= param->max;
}

static bool is_decimal(const struct btf *btf, __u32 type_id)
{
	const struct btf_type *type = btf__type_by_id(btf, type_id);

	/* btf__resolve_type() has been through the chain, so it has an end. */
	while (btf_is_mod(type))
		type = btf__type_by_id(btf, type->type);
	return btf_is_typedef(type) && !strcmp(name_at(btf, type->name_off), "farmem_decimal");
}

static bool read_type(struct param *param, const struct btf *btf, __u32 type_id)
{
	int resolved = btf__resolve_type(btf, type_id);
	const struct btf_type *type = resolved > 0 ? btf__type_by_id(btf, resolved) : NULL;

	if (!type || !(btf_is_int(type) || btf_is_enum(type)))
		return false;
	param->btf_type = type;
	param->size = type->size;
	if (btf_is_enum(type)) {
		param->type = PARAM_ENUM;
		param->is_signed = btf_kflag(type);
	} else {
		param->type = btf_int_encoding(type) & BTF_INT_BOOL ? PARAM_BOOL : PARAM_INTEGER;
		param->is_signed = btf_int_encoding(type) & BTF_INT_SIGNED;
	}

	param->max = param->size == 8 ? LLONG_MAX : param->is_signed ? INT_MAX : UINT_MAX;
	param->min = param->is_signed ? -param->max - 1 : 0;
	if (param->type == PARAM_INTEGER && param->size == 8 && is_decimal(btf, type_id)) {
		param->type = PARAM_DECIMAL;
		param->min = 0;
		param->max /= MILLION;
	}
	if (param->type == PARAM_ENUM)
		return param->size == 4 && btf_vlen(type);
	return param->type == PARAM_BOOL ? param->size == 1 : param->size == 4 || param->size == 8;
}

static int read_param(struct params *params, const struct btf_var_secinfo *place)
{
	const struct btf_type *variable = btf__type_by_id(params->btf, place->type);
	struct param *param = &params->items[params->nr];

	if (!variable || !btf_is_var(variable))
		return fail("its " PARAMS_SECTION " holds something that is not a variable");
	param->key = name_at(params->btf, variable->name_off);
	if (!strncmp(param->key, KEY_PREFIX, strlen(KEY_PREFIX)))
		param->key += strlen(KEY_PREFIX);
	param->offset = place->offset;

	if (!strcasecmp(param->key, GRANULARITY_KEY))
		return fail("its parameter '%s' has the name of a setting of farmem's; rename it",
			    param->key);
	if (!read_type(param, params->btf, variable->type))
		return fail("its parameter '%s' has an unusable type; use bool, an enum, or an "
			    "integer of 32 or 64 bits",
			    param->key);
	if ((size_t)param->offset + param->size > params->size)
		return fail("its parameter '%s' lies outside " PARAMS_SECTION, param->key);
	if (!read_tag(param, find_tag(params->btf, place->type)))
		return fail("its parameter '%s' has no valid range; tag it " TAG_PREFIX
			    "MIN:MAX:description",
			    param->key);
	params->nr++;
	return 0;
}

int params_read(struct params *params, const struct btf *btf, void *values, size_t size)
{
	int id = btf__find_by_name_kind(btf, PARAMS_SECTION, BTF_KIND_DATASEC);
	const struct btf_type *section;

	*params = (struct params){ .btf = btf, .values = values, .size = size };
	if (id < 0)
		return 0;
	section = btf__type_by_id(btf, id);
	if (btf_vlen(section) > MAX_PARAMS)
		return fail("it has more than %d parameters", MAX_PARAMS);
	for (int i = 0; i < btf_vlen(section); i++)
		if (read_param(params, btf_var_secinfos(section) + i))
			return -1;
	return 0;
}

static int nr_choices(const struct param *param)
{
	return param->type == PARAM_ENUM ? btf_vlen(param->btf_type) : 0;
}

static const char *enumerator(const struct params *params, const struct param *param, int i)
{
	return name_at(params->btf, btf_enum(param->btf_type)[i].name_off);
}

static long long choice_value(const struct param *param, int i)
{
	__s32 value = btf_enum(param->btf_type)[i].val;

	return param->is_signed ? (long long)value : (long long)(__u32)value;
}

static bool in_range(const struct param *param, long long value)
{
	return value >= param->min && value <= param->max;
}

/* The length of what the enumerators in range share, up to its last underscore. */
static size_t shared_prefix(const struct params *params, const struct param *param)
{
	const char *first = NULL;
	size_t len = 0;

	for (int i = 0; i < nr_choices(param); i++) {
		const char *name = enumerator(params, param, i);

		if (!in_range(param, choice_value(param, i)))
			continue;
		if (!first) {
			first = name;
			len = strlen(name);
		}
		while (len && (first[len - 1] != '_' || strncmp(first, name, len) != 0))
			len--;
	}
	return len;
}

/* An object of names and values. */
static json_t *choices_of(const struct params *params, const struct param *param)
{
	size_t prefix = shared_prefix(params, param);
	json_t *choices = json_object();

	for (int i = 0; i < nr_choices(param); i++) {
		char *name __free = NULL;

		if (!in_range(param, choice_value(param, i)))
			continue;
		name = text_escape(enumerator(params, param, i) + prefix, TEXT_JSON);
		for (char *letter = name; *letter; letter++)
			*letter = (char)tolower((unsigned char)*letter);
		set_number(choices, name, choice_value(param, i));
	}
	return choices;
}

static int parse_choice(const struct params *params, const struct param *param, const char *text,
			long long *value)
{
	json_auto_t *choices = choices_of(params, param);
	char *names __free = NULL;
	const char *name;
	json_t *number;

	json_object_foreach(choices, name, number) {
		*value = json_integer_value(number);
		if (!strcasecmp(name, text))
			return 0;
		list_append(&names, name);
	}
	return fail_usage("bad %s '%s'; choose from: %s", param->key, text, names ?: "nothing");
}

static int parse_bool(const struct param *param, const char *text, long long *value)
{
	bool on;

	if (!parse_switch(text, &on))
		return fail_usage("bad %s '%s'; choose from: true, false", param->key, text);
	*value = on;
	return 0;
}

static int parse_decimal(const struct param *param, const char *text, long long *value)
{
	uint64_t millionths;
	const char *end = parse_millionths(text, &millionths);

	if (!end || *end || millionths < param->min * MILLION || millionths > param->max * MILLION)
		return fail_usage("bad %s '%s'; give a number from %lld to %lld, with up to six "
				  "places after the point",
				  param->key, text, param->min, param->max);
	*value = (long long)millionths;
	return 0;
}

/* The bytes in one of what the parameter counts, by the end of its name; or 0 if that is not memory. */
static uint64_t unit_of(const struct param *param)
{
	static const struct {
		const char *word;
		uint64_t bytes;
	} units[] = {
		{ "bytes", 1 },	    { "kib", 1 << 10 }, { "pages", PAGE_BYTES },
		{ "mib", 1 << 20 }, { "gib", 1 << 30 },
	};
	const char *underscore = strrchr(param->key, '_');

	for (size_t i = 0; i < ARRAY_SIZE(units); i++)
		if (!strcasecmp(underscore ? underscore + 1 : param->key, units[i].word))
			return units[i].bytes;
	return 0;
}

static int parse_whole(const struct param *param, const char *text, long long *value)
{
	const char *end = parse_integer(text, value);
	bool is_valid = end && !*end && !errno;
	uint64_t unit = unit_of(param), bytes;

	if (!is_valid && unit && !size_parse_bytes(text, &bytes) && bytes % unit == 0) {
		*value = (long long)(bytes / unit);
		is_valid = true;
	}
	if (!is_valid || !in_range(param, *value))
		return fail_usage("bad %s '%s'; give a whole number from %lld to %lld%s",
				  param->key, text, param->min, param->max,
				  unit ? ", or a size that comes to one" : "");
	return 0;
}

static int parse_value(const struct params *params, const struct param *param, const char *text,
		       long long *value)
{
	if (param->type == PARAM_ENUM)
		return parse_choice(params, param, text, value);
	if (param->type == PARAM_BOOL)
		return parse_bool(param, text, value);
	if (param->type == PARAM_DECIMAL)
		return parse_decimal(param, text, value);
	return parse_whole(param, text, value);
}

const struct param *params_find(const struct params *params, const char *setting)
{
	size_t len = strcspn(setting, "=");

	for (const struct param *param = params->items; param < params->items + params->nr; param++)
		if (strlen(param->key) == len && !strncasecmp(param->key, setting, len))
			return param;
	return NULL;
}

static const struct param *find_param(const struct params *params, const char *setting,
				      const char *policy)
{
	const struct param *param = params_find(params, setting);
	size_t len = strcspn(setting, "=");
	char *keys __free = NULL;

	if (param)
		return param;
	for (unsigned int i = 0; i < params->nr; i++)
		list_append(&keys, params->items[i].key);
	record_failure(EXIT_USAGE, "the policy %s has no parameter '%.*s'; %s%s", policy, (int)len,
		       setting, keys ? "choose from: " : "it has none at all", keys ?: "");
	return NULL;
}

int params_apply(struct params *params, const struct settings *settings, const char *policy)
{
	const struct param *targets[MAX_SETTINGS];
	long long values[MAX_SETTINGS];
	unsigned int nr = settings->nr;

	for (unsigned int i = 0; i < nr; i++) {
		const char *setting = settings->items[i];

		targets[i] = find_param(params, setting, policy);
		if (!targets[i] ||
		    parse_value(params, targets[i], strchr(setting, '=') + 1, &values[i]))
			return -1;
	}
	/* x86-64 is little-endian, so a value's first bytes are its narrow form. */
	for (unsigned int i = 0; i < nr; i++)
		memcpy((char *)params->values + targets[i]->offset, &values[i], targets[i]->size);
	return 0;
}

static json_t *value_of(const struct params *params, const struct param *param)
{
	json_auto_t *choices = choices_of(params, param);
	long long value = 0;
	const char *name;
	json_t *number;

	memcpy(&value, (const char *)params->values + param->offset, param->size);
	if (param->is_signed && param->size == 4)
		value = (__s32)value;
	json_object_foreach(choices, name, number)
		if (json_integer_value(number) == value)
			return json_string(name);
	if (param->type == PARAM_DECIMAL)
		return value % MILLION ? json_real((double)value / MILLION) :
					 json_integer(value / (long long)MILLION);
	return param->type == PARAM_BOOL ? json_boolean(value) : json_integer(value);
}

json_t *params_values(const struct params *params)
{
	json_t *values = json_object();

	for (unsigned int i = 0; i < params->nr; i++)
		json_object_set_new(values, params->items[i].key,
				    value_of(params, &params->items[i]));
	return values;
}

static json_t *choice_names(const struct params *params, const struct param *param)
{
	json_auto_t *choices = choices_of(params, param);
	json_t *names = json_array();
	const char *name;
	json_t *number;

	json_object_foreach(choices, name, number)
		json_array_append_new(names, json_string(name));
	return names;
}

json_t *params_describe(const struct params *params)
{
	static const char *const type_names[] = { "bool", "integer", "enum", "decimal" };
	json_t *array = json_array();

	for (const struct param *param = params->items; param < params->items + params->nr;
	     param++) {
		json_t *object = json_object();

		set_text(object, "name", param->key);
		set_text(object, "type", type_names[param->type]);
		json_object_set_new(object, "default", value_of(params, param));
		if (param->type == PARAM_INTEGER || param->type == PARAM_DECIMAL) {
			set_number(object, "min", param->min);
			set_number(object, "max", param->max);
		} else if (param->type == PARAM_ENUM) {
			json_object_set_new(object, "choices", choice_names(params, param));
		}
		set_text(object, "description", param->description);
		json_array_append_new(array, object);
	}
	return array;
}
