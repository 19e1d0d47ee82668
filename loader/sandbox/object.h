/* SPDX-License-Identifier: GPL-2.0 */
/* A compiled BPF object, linked to run in the sandbox. */
#ifndef FARMEMCTL_OBJECT_H
#define FARMEMCTL_OBJECT_H

#include <bpf/libbpf.h>
#include <libelf.h>

#include "loader/sandbox/jit.h"

#define NO_FUNCTION UINT32_MAX

/* A function that BPF code calls by name. Its pointer arguments need sandbox_at(). */
struct kfunc {
	const char *name;
	void *run;
};

/* What an object is linked against. */
struct environment {
	const struct kfunc *kfuncs; /* ends with an empty row */
	const struct btf *btf; /* where fields are now; or NULL to leave them as compiled */
};

struct section {
	const char *name;
	Elf_Data *contents;
	bool is_code;
	uint32_t first_insn; /* of code */
	char *memory; /* of variables, in the sandbox */
};

struct object {
	const struct bpf_object *opened; /* libbpf's view, which has the maps and the BTF */
	int fd;
	Elf *elf;
	struct section *sections;
	size_t nr_sections;
	const Elf64_Sym *symbols;
	size_t nr_symbols;
	size_t symbol_names; /* a section */

	/* The code of all sections, one after the other. */
	struct bpf_insn *insns;
	struct jit_link *links;
	uint32_t nr_insns;
	struct jit jit;

	struct map *maps;
	size_t nr_maps;
	struct timer *timers;
	size_t nr_timers;
};

/*
 * @opened is libbpf's object for @path, and gives the variables their first values. It and the
 * environment must outlive the result. object_free() is due even after a failure.
 */
int object_link(struct object *object, const char *path, const struct bpf_object *opened,
		const struct environment *environment);
void object_free(struct object *object);

/* Returns the function's first instruction, or NO_FUNCTION. */
uint32_t object_function(const struct object *object, const char *name);

const struct section *object_section(const struct object *object, const char *name);

/* btf_ext.c */

/* Moves each access to a field of a preserve_access_index structure to where @target has it. */
void object_relocate_fields(struct object *object, const struct btf *target);

/* Such as "mine.bpf.c:12". The result is the caller's to free. */
char *object_place(const struct object *object, uint32_t insn);

#endif
