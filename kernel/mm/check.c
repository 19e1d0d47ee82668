// SPDX-License-Identifier: GPL-2.0
/*
 * Nothing versions the kernel's insides, and a stable update or a distribution's patch may change
 * them. So all that the lists name is compared with the running kernel's BTF. The types that the
 * module was compiled with come from its own BTF, and so are written down only once.
 */
#include <linux/hashtable.h>
#include <linux/stringhash.h>

#include "mm/symbols.h"
#include "mm/types.h"

enum kind {
	FUNCTION,
	MEANING,
	DATA,
	STRUCT,
	ENUM,
	CONSTANT,
	OFFSET,
	HAS,
	LACKS
};

struct expectation {
	enum kind kind;
	const char *name; /* or "tag.field" */
	s64 value; /* of a constant, or the size of a structure */
	size_t *offset;
};

#define EXPECT_FUNCTION(function) EXPECT(function, FUNCTION, #function)
#define EXPECT_DATA(type, variable) EXPECT(type, DATA, #variable)
#define EXPECT_CHECK(kind, what, ...) EXPECT_##kind(#what, what, __VA_ARGS__)
#define EXPECT_STRUCT(name, tag, ...) EXPECT(struct tag, STRUCT, name, sizeof(struct tag))
#define EXPECT_ENUM(name, tag, ...) EXPECT(enum tag, ENUM, name, sizeof(enum tag))
#define EXPECT_CONSTANT(name, value, ...) EXPECT(void, CONSTANT, name, value)
#define EXPECT_MEANING(name, function, ...) EXPECT(typeof(__VA_ARGS__), MEANING, name)
#define EXPECT_HAS(quoted, name, ...) EXPECT(void, HAS, name)
#define EXPECT_LACKS(quoted, name, ...) EXPECT(void, LACKS, name)
#define EXPECT_TRIAL(...)
#define EXPECT_OFFSET(name, tag, ...) EXPECT_FIELD(tag, __VA_ARGS__)
#define EXPECT_FIELD(tag, field, type) \
	EXPECT(type, OFFSET, #tag "." #field, .offset = &koffset(tag, field))

#define EXPECTATIONS                            \
	FARMEM_BINDING_CALLED(EXPECT_FUNCTION)  \
	FARMEM_ALL(CALLED, EXPECT_FUNCTION)     \
	FARMEM_ALL(REDIRECTED, EXPECT_FUNCTION) \
	FARMEM_ALL(WATCHED, EXPECT_FUNCTION)    \
	FARMEM_ALL(DATA, EXPECT_DATA)           \
	FARMEM_ALL(CHECKS, EXPECT_CHECK)

#define EXPECT(type, ...) { __VA_ARGS__ },
static const struct expectation expectations[] = { EXPECTATIONS };
#undef EXPECT

/* Field n points to the type of expectation n. */
#define EXPECT(type, ...) typeof(type) *__UNIQUE_ID(type_);
struct farmem_expected_types {
	EXPECTATIONS
};

/* Keeps that structure in the module's BTF. */
static struct farmem_expected_types *const anchor __used;

/* What the kernel has under an expectation's name. If that is several things, all must match. */
struct finding {
	struct hlist_node node;
	const struct expectation *expected;
	u32 type;
	bool found, differs;
};

struct search {
	struct btf *btf;
	DECLARE_HASHTABLE(by_name, 10);
	struct finding findings[ARRAY_SIZE(expectations)];
};

static void note(struct finding *finding, bool matches)
{
	finding->found = true;
	finding->differs |= !matches;
}

static void compare_field(const struct btf *btf, struct finding *finding,
			  const struct btf_type *type, const char *name)
{
	size_t offset;
	u32 id = farmem_type_field(btf, type, name, &offset);

	if (!id)
		return;
	if (finding->expected->kind == OFFSET)
		*finding->expected->offset = offset;
	note(finding,
	     finding->expected->kind != OFFSET || farmem_types_match(btf, finding->type, id));
}

/* An array is listed by its element. */
static void compare_data(const struct btf *btf, struct finding *finding, u32 id)
{
	const struct btf_type *type = farmem_bare_type(btf, id);

	note(finding, farmem_types_match(btf, finding->type, id) ||
			      (btf_is_array(type) &&
			       farmem_types_match(btf, finding->type, btf_array(type)->type)));
}

static void compare_type(const struct btf *btf, struct finding *finding, u32 id)
{
	const struct expectation *expected = finding->expected;
	const struct btf_type *type = btf_type_by_id(btf, id);
	const char *dot = strchr(expected->name, '.');

	if (dot)
		return compare_field(btf, finding, type, dot + 1);
	switch (expected->kind) {
	case FUNCTION:
	case MEANING:
		if (btf_type_is_func(type))
			note(finding, farmem_types_match(btf, finding->type, type->type));
		break;
	case DATA:
		if (btf_type_is_func(type) || btf_type_is_var(type))
			compare_data(btf, finding, type->type);
		break;
	case STRUCT:
	case ENUM:
		if ((btf_is_composite(type) || btf_is_any_enum(type)) && btf_vlen(type))
			note(finding, type->size == expected->value &&
					      farmem_types_match(btf, finding->type, id));
		break;
	case HAS:
	case LACKS:
		note(finding, true);
		break;
	default:
		break;
	}
}

static void compare_enumerator(struct finding *finding, s64 value)
{
	enum kind kind = finding->expected->kind;

	if (kind == CONSTANT || kind == HAS || kind == LACKS)
		note(finding, kind != CONSTANT || value == finding->expected->value);
}

/* Of a "tag.field", only the tag counts. */
static u32 hash_name(const char *name)
{
	return full_name_hash(NULL, name, strchrnul(name, '.') - name);
}

static bool is_named(const struct finding *finding, const char *name)
{
	size_t length = str_has_prefix(finding->expected->name, name);

	return length &&
	       finding->expected->name + length == strchrnul(finding->expected->name, '.');
}

static void visit_type(struct search *search, u32 id)
{
	const struct btf_type *type = btf_type_by_id(search->btf, id);
	const char *name = farmem_btf_name(search->btf, type->name_off);
	struct finding *finding;
	s64 value;

	if (*name)
		hash_for_each_possible(search->by_name, finding, node, hash_name(name))
			if (is_named(finding, name))
				compare_type(search->btf, finding, id);
	for (int i = 0; btf_is_any_enum(type) && i < btf_vlen(type); i++) {
		name = farmem_enumerator(search->btf, type, i, &value);
		hash_for_each_possible(search->by_name, finding, node, hash_name(name))
			if (is_named(finding, name))
				compare_enumerator(finding, value);
	}
}

/* One pass for all names, since the kernel has over 100,000 types and, before 7.0, no index. */
static void search_kernel(struct search *search, const struct btf_type *types)
{
	u32 nr_types = kcall(btf_nr_types)(kcall(bpf_get_btf_vmlinux)());

	for (int i = 0; i < ARRAY_SIZE(expectations); i++) {
		struct finding *finding = &search->findings[i];

		finding->expected = &expectations[i];
		finding->type = btf_type_by_id(search->btf, btf_members(types)[i].type)->type;
		hash_add(search->by_name, &finding->node, hash_name(expectations[i].name));
	}
	for (u32 id = 1; id < nr_types; id++)
		visit_type(search, id);
}

/* Returns NULL if there is nothing wrong. BTF has few of the kernel's variables. */
static const char *complaint(const struct finding *finding)
{
	const struct expectation *expected = finding->expected;

	switch (expected->kind) {
	case HAS:
		return finding->found || farmem_symbol_exists(expected->name) ? NULL : "is missing";
	case LACKS:
		return finding->found || farmem_symbol_exists(expected->name) ? "exists" : NULL;
	case DATA:
		return finding->differs ? "has another type" : NULL;
	default:
		if (!finding->differs)
			return finding->found ? NULL : "is missing";
	}
	return (const char *[]){
		[FUNCTION] = "has another prototype", [MEANING] = "has another meaning",
		[STRUCT] = "has another layout",      [ENUM] = "has other values",
		[CONSTANT] = "has another value",     [OFFSET] = "has another type",
	}[expected->kind];
}

/* Logs every difference, and not only the first, for whoever ports the module. */
static int report(const struct search *search)
{
	int err = 0;

	for (int i = 0; i < ARRAY_SIZE(expectations); i++) {
		const char *wrong = complaint(&search->findings[i]);

		if (wrong)
			err = farmem_misfit(expectations[i].name, wrong);
	}
	return err;
}

int farmem_types_check(void)
{
	struct search *search __free(kvfree) = kvzalloc(sizeof(*search), GFP_KERNEL);
	s32 id;

	if (!search)
		return -ENOMEM;
	id = kcall(bpf_find_btf_id)("farmem_expected_types", BTF_KIND_STRUCT, &search->btf);
	if (id < 0) {
		pr_err("the module has no BTF: install pahole and build it again\n");
		return -ENOEXEC;
	}
	search_kernel(search, btf_type_by_id(search->btf, id));
	kcall(btf_put)(search->btf);
	return report(search);
}
