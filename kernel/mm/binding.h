/* SPDX-License-Identifier: GPL-2.0 */
/*
 * How a header lists what it needs of the kernel's insides. The module binds and checks everything
 * in the lists when it is loaded, and refuses a kernel that differs.
 *
 * A topic, which is COMMON, MEMORY or SWAP, defines five lists and then says FARMEM_DECLARE(topic):
 *
 * FARMEM_topic_CALLED		X(function), to be called as kcall(function)(...)
 * FARMEM_topic_REDIRECTED	X(function), which hooks/ replaces; kcall() reaches the original
 * FARMEM_topic_WATCHED		X(function), whose arguments hooks/ reads
 * FARMEM_topic_DATA		X(type, variable), whose address is then kdata(variable)
 * FARMEM_topic_CHECKS		X(kind, ...), for whatever else the code takes for granted
 *
 * Each function's prototype is compared with the kernel's BTF. The kinds of check are:
 *
 * STRUCT, tag			The module's copy of a private structure, under the kernel's own
 *				tag, has the kernel's size, and its fields' names, places and types.
 * ENUM, tag			Likewise for a private enum and its values.
 * CONSTANT, name		The kernel has an enumerator of this name and of the module's value.
 * MEANING, function, type	The function has this type. A public header follows the kernel, so
 *				this is for a call that would still compile, and mean another thing.
 * HAS, "name"			The kernel has, or lacks, a function, a variable or a "tag.field"
 * LACKS, "name"		that came or went with a change that BTF does not show.
 * TRIAL, function		The module's bool function(void), which tries the kernel out once
 *				everything is bound, returns true.
 * OFFSET, tag, field, type	A private structure that is not copied has such a field. Its place
 *				is then koffset(tag, field).
 */
#ifndef FARMEM_MM_BINDING_H
#define FARMEM_MM_BINDING_H

#include <linux/bpf.h>
#include <linux/btf.h>
#include <linux/ftrace.h>
#include <linux/kallsyms.h>
#include <linux/static_call.h>

/* Static calls are direct, and so need no ENDBR in a function whose address Linux never takes. */
#define kcall(function) static_call(__PASTE(farmem_, function))
#define kdata(variable) farmem_data_##variable
#define koffset(tag, field) farmem_offset_##tag##_##field

#define FARMEM_DECLARE_CALL(function) DECLARE_STATIC_CALL(farmem_##function, function);
#define FARMEM_DECLARE_DATA(type, variable) extern typeof(type) *kdata(variable);
#define FARMEM_DECLARE_OFFSET(tag, field, type) extern size_t koffset(tag, field);
#define FARMEM_DECLARE_TRIAL(function) bool function(void);
#define FARMEM_DECLARE_CHECK(kind, ...)                             \
	FARMEM_IF(OFFSET, kind, FARMEM_DECLARE_OFFSET, __VA_ARGS__) \
	FARMEM_IF(TRIAL, kind, FARMEM_DECLARE_TRIAL, __VA_ARGS__)

/* X(...) if a check's @kind is the @wanted one, and otherwise nothing. */
#define FARMEM_IF(wanted, kind, X, ...) \
	__PASTE(FARMEM_IF_, __is_defined(FARMEM_##wanted##_IS_##kind))(X, __VA_ARGS__)
#define FARMEM_IF_0(X, ...)
#define FARMEM_IF_1(X, ...) X(__VA_ARGS__)
#define FARMEM_OFFSET_IS_OFFSET 1
#define FARMEM_TRIAL_IS_TRIAL 1

/* clang-format off */
#define FARMEM_DECLARE(topic)					\
	FARMEM_##topic##_CALLED(FARMEM_DECLARE_CALL)		\
	FARMEM_##topic##_REDIRECTED(FARMEM_DECLARE_CALL)	\
	FARMEM_##topic##_DATA(FARMEM_DECLARE_DATA)		\
	FARMEM_##topic##_CHECKS(FARMEM_DECLARE_CHECK)
/* clang-format on */

/* Bound first, since the others are found and checked with them. */
#define FARMEM_BINDING_CALLED(X)   \
	X(bpf_find_btf_id)         \
	X(bpf_get_btf_vmlinux)     \
	X(btf_find_by_name_kind)   \
	X(btf_name_by_offset)      \
	X(btf_nr_types)            \
	X(btf_put)                 \
	X(btf_type_skip_modifiers) \
	X(ftrace_location)         \
	X(kallsyms_on_each_match_symbol)

FARMEM_BINDING_CALLED(FARMEM_DECLARE_CALL)

unsigned long farmem_symbol(const char *name);
bool farmem_symbol_exists(const char *name);
int farmem_misfit(const char *name, const char *wrong);
int farmem_types_check(void);

#endif
