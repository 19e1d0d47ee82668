// SPDX-License-Identifier: GPL-2.0
/* libbpf links an object only as it hands it to the kernel, so this does that part again. */
#include "loader/sandbox/object.h"

#include <fcntl.h>
#include <string.h>

#include "loader/base/report.h"
#include "loader/sandbox/helpers.h"
#include "loader/sandbox/maps.h"

#define MAX_INSNS (1 << 20)

static int fail_damaged(void)
{
	return fail("it is damaged; compile it again");
}

static const char *symbol_name(const struct object *object, const Elf64_Sym *symbol)
{
	return elf_strptr(object->elf, object->symbol_names, symbol->st_name) ?: "";
}

/* Section 0 is empty, and stands for those that are not in the file. */
static struct section *section_at(const struct object *object, size_t index)
{
	return &object->sections[index < object->nr_sections ? index : 0];
}

const struct section *object_section(const struct object *object, const char *name)
{
	for (size_t i = 0; i < object->nr_sections; i++)
		if (!strcmp(object->sections[i].name, name))
			return &object->sections[i];
	return NULL;
}

static int add_code(struct object *object, struct section *section)
{
	size_t nr = section->contents->d_size / sizeof(*object->insns);

	if (object->nr_insns + nr > MAX_INSNS)
		return fail("it has more than %d instructions", MAX_INSNS);
	section->is_code = true;
	section->first_insn = object->nr_insns;
	object->nr_insns += nr;
	object->insns = allocated(
		reallocarray(object->insns, object->nr_insns + 1, sizeof(*object->insns)));
	memcpy(object->insns + section->first_insn, section->contents->d_buf,
	       nr * sizeof(*object->insns));
	return 0;
}

/* libbpf has a copy of most sections, in which the parameters have been set. */
static int add_variables(struct object *object, struct section *section)
{
	const struct bpf_map *map = bpf_object__find_map_by_name(object->opened, section->name);
	size_t size = section->contents->d_size, map_size = 0;
	const void *values = map ? bpf_map__initial_value(map, &map_size) : NULL;

	section->memory = sandbox_alloc(size);
	if (!section->memory)
		return -1;
	if (section->contents->d_buf)
		memcpy(section->memory,
		       values && map_size == size ? values : section->contents->d_buf, size);
	return 0;
}

static int add_section(struct object *object, size_t index, size_t names)
{
	Elf_Scn *place = elf_getscn(object->elf, index);
	const Elf64_Shdr *header = elf64_getshdr(place);
	struct section *section = &object->sections[index];

	if (!header)
		return fail_damaged();
	section->name = elf_strptr(object->elf, names, header->sh_name) ?: "";
	section->contents = header->sh_size ? elf_getdata(place, NULL) : NULL;
	if (!section->contents)
		return 0;
	if (header->sh_type == SHT_SYMTAB) {
		object->symbols = section->contents->d_buf;
		object->nr_symbols = section->contents->d_size / sizeof(*object->symbols);
		object->symbol_names = header->sh_link;
	} else if (header->sh_type == SHT_PROGBITS && (header->sh_flags & SHF_EXECINSTR)) {
		return add_code(object, section);
	} else if ((header->sh_flags & SHF_ALLOC) && strcmp(section->name, ".maps") != 0) {
		return add_variables(object, section);
	}
	return 0;
}

static int read_sections(struct object *object, const char *path)
{
	size_t names, nr;

	elf_version(EV_CURRENT);
	object->fd = open(path, O_RDONLY | O_CLOEXEC | O_NONBLOCK);
	if (object->fd < 0)
		return fail("%m");
	object->elf = elf_begin(object->fd, ELF_C_READ, NULL);
	if (!object->elf || elf_getshdrnum(object->elf, &nr) || !nr ||
	    elf_getshdrstrndx(object->elf, &names))
		return fail_damaged();
	object->sections = allocated(calloc(nr, sizeof(*object->sections)));
	for (; object->nr_sections < nr; object->nr_sections++)
		if (add_section(object, object->nr_sections, names))
			return -1;
	return 0;
}

static void *find_kfunc(const struct kfunc *kfunc, const char *name)
{
	while (kfunc->name && strcmp(kfunc->name, name) != 0)
		kfunc++;
	return kfunc->run;
}

/* Returns what a 64-bit constant that names @symbol becomes. A function is its instruction. */
static uint64_t address_of(struct object *object, const Elf64_Sym *symbol, int32_t addend,
			   struct jit_link *link)
{
	const struct section *section = section_at(object, symbol->st_shndx);
	const char *name = symbol_name(object, symbol);

	if (section->is_code)
		return section->first_insn + (symbol->st_value + addend) / sizeof(struct bpf_insn);
	if (section->memory)
		return (uintptr_t)section->memory + symbol->st_value + addend;
	if (!strcmp(section->name, ".maps"))
		return map_handle(object, name, &link->missing);
	if (ELF64_ST_BIND(symbol->st_info) != STB_WEAK)
		link->missing = format_text("the kernel's %s", name);
	return 0;
}

static void relocate(struct object *object, uint32_t at, const Elf64_Sym *symbol,
		     const struct environment *environment)
{
	const struct section *section = section_at(object, symbol->st_shndx);
	const char *name = symbol_name(object, symbol);
	void *kfunc = symbol->st_shndx			    ? NULL :
		      find_kfunc(environment->kfuncs, name) ?:
							      find_kfunc(common_kfuncs, name);
	struct jit_link *link = &object->links[at];
	struct bpf_insn *insn = &object->insns[at];

	if (link->missing)
		return;
	if (insn->code == (BPF_LD | BPF_IMM | BPF_DW)) {
		/* A kfunc's address is only tested, as by bpf_ksym_exists(). */
		insn[0].imm = kfunc ? 1 : (int32_t)address_of(object, symbol, insn->imm, link);
		insn[1].imm = 0;
	} else if (section->is_code) {
		insn->imm = (int32_t)(insn->imm + section->first_insn +
				      symbol->st_value / sizeof(*insn) - at);
	} else if (kfunc) {
		link->callee = kfunc;
	} else {
		link->missing = format_text("the kfunc %s()", name);
	}
}

static int relocate_section(struct object *object, size_t index,
			    const struct environment *environment)
{
	const Elf64_Shdr *header = elf64_getshdr(elf_getscn(object->elf, index));
	const struct section *code = section_at(object, header->sh_info);
	const Elf_Data *contents = object->sections[index].contents;

	if (header->sh_type != SHT_REL || !contents || !code->is_code)
		return 0;
	for (size_t i = 0; i < contents->d_size / sizeof(Elf64_Rel); i++) {
		const Elf64_Rel *entry = (const Elf64_Rel *)contents->d_buf + i;
		size_t insn = entry->r_offset / sizeof(struct bpf_insn);

		if (ELF64_R_SYM(entry->r_info) >= object->nr_symbols ||
		    insn >= code->contents->d_size / sizeof(struct bpf_insn))
			return fail_damaged();
		relocate(object, code->first_insn + insn,
			 &object->symbols[ELF64_R_SYM(entry->r_info)], environment);
	}
	return 0;
}

static void link_helpers(struct object *object)
{
	for (uint32_t i = 0; i < object->nr_insns; i++) {
		const struct bpf_insn *insn = &object->insns[i];
		struct jit_link *link = &object->links[i];

		if (insn->code != (BPF_JMP | BPF_CALL) || insn->src_reg || link->missing)
			continue;
		link->callee = helper_find(insn->imm);
		if (!link->callee)
			link->missing = helper_describe(insn->imm);
	}
}

int object_link(struct object *object, const char *path, const struct bpf_object *opened,
		const struct environment *environment)
{
	*object = (struct object){ .opened = opened };
	if (read_sections(object, path) || maps_create(object))
		return -1;
	object->links = allocated(calloc(object->nr_insns + 1, sizeof(*object->links)));
	for (size_t i = 0; i < object->nr_sections; i++)
		if (relocate_section(object, i, environment))
			return -1;
	link_helpers(object);
	if (environment->btf)
		object_relocate_fields(object, environment->btf);
	return jit_translate(&object->jit, object->insns, object->links, object->nr_insns);
}

void object_free(struct object *object)
{
	for (uint32_t i = 0; object->links && i < object->nr_insns; i++)
		free(object->links[i].missing);
	jit_free(&object->jit);
	maps_free(object);
	free(object->timers);
	free(object->links);
	free(object->insns);
	free(object->sections);
	elf_end(object->elf);
	if (object->opened)
		close_descriptor(&object->fd);
	*object = (struct object){ 0 };
}

uint32_t object_function(const struct object *object, const char *name)
{
	for (size_t i = 0; i < object->nr_symbols; i++) {
		const Elf64_Sym *symbol = &object->symbols[i];
		const struct section *section = section_at(object, symbol->st_shndx);
		uint64_t insn = section->first_insn + symbol->st_value / sizeof(struct bpf_insn);

		if (section->is_code && insn < object->nr_insns &&
		    !strcmp(symbol_name(object, symbol), name))
			return insn;
	}
	return NO_FUNCTION;
}
