/* SPDX-License-Identifier: GPL-2.0 */
/* Each of these is wrong in one way, though every copy has the right size. */

/* Two fields of one type have changed places. */
struct pagemapread {
	int len, pos;
	typeof(struct { u64 pme; }) *buffer;
	bool show_pfn;
};

/* A field has another type. */
struct madvise_walk_private {
	struct mmu_gather *tlb;
	u8 pageout;
};

/* A field has moved into the padding. */
struct memory_stat {
	const char *name;
	unsigned int : 32;
	unsigned int idx;
};

enum clear_refs_types {
	CLEAR_REFS_ALL,
	CLEAR_REFS_ANON,
	CLEAR_REFS_MAPPED,
	CLEAR_REFS_SOFT_DIRTY,
	CLEAR_REFS_MM_HIWATER_RSS,
	CLEAR_REFS_LAST,
};

enum {
	PAGE_CLEAN = 4
};

void never_in_linux(void);
/* Several files have a static function of this name. */
void *m_start(struct seq_file *file, loff_t *position);
/* The test renames this to a function that its kernel's compiler has cloned. */
void to_be_renamed_to_a_function_that_has_a_clone(void);
long shrink_slab(void);

#define FARMEM_SWAP_REDIRECTED(X)

#ifdef ONLY_THE_TRIAL
#define FARMEM_SWAP_WATCHED(X)
#define FARMEM_SWAP_CALLED(X)
#define FARMEM_SWAP_DATA(X)
#define FARMEM_SWAP_CHECKS(X)
#else
#define FARMEM_SWAP_WATCHED(X) X(to_be_renamed_to_a_function_that_has_a_clone)
#define FARMEM_SWAP_CALLED(X) X(m_start) X(never_in_linux) X(shrink_slab)
#define FARMEM_SWAP_DATA(X) X(long, vm_event_states)
#define FARMEM_SWAP_CHECKS(X)                                                                      \
	X(STRUCT, pagemapread)                                                                     \
	X(STRUCT, madvise_walk_private)                                                            \
	X(STRUCT, memory_stat)                                                                     \
	X(ENUM, clear_refs_types)                                                                  \
	X(CONSTANT, PAGE_CLEAN)                                                                    \
	X(MEANING, ptep_clear_flush, swp_entry_t(struct vm_area_struct *, unsigned long, pte_t *)) \
	X(HAS, "vm_fault.never")                                                                   \
	X(LACKS, "total_swap_pages")                                                               \
	X(OFFSET, scan_control, nr_scanned, long)
#endif

FARMEM_DECLARE(SWAP)
