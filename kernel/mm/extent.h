/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The page tables of an extent, which is an aligned 2 MiB of an address space: finding them,
 * reading their accessed bits, and isolating their pages. Bitmaps have a bit for each page.
 *
 * A shared page belongs to one extent, however many processes map it. That is the extent of its
 * owner: the first of its mappings that is in a member process, as a rule the one that made it.
 * The page counts as accessed if any mapping has used it.
 */
#ifndef FARMEM_MM_EXTENT_H
#define FARMEM_MM_EXTENT_H

#include <linux/mm.h>

#define FARMEM_TABLE_WORDS (PTRS_PER_PTE / 64)

/* @bit takes the number of each bit that is set in @word, which is evaluated once. */
#define farmem_for_each_in_word(bit, word) \
	for (u64 left = (word); left && (bit = __ffs(left), true); left &= left - 1)

/*
 * Valid for as long as the mmap lock is held. That keeps @pmd, but not the table that it points to,
 * which MADV_DONTNEED can free at any time. So each use finds that table anew, and locks it.
 */
struct farmem_page_table {
	struct mm_struct *mm;
	unsigned long address;
	pmd_t *pmd; /* for mm/ alone; may be NULL where there is shared memory */
};

/* The processes that can own shared pages. */
struct farmem_members {
	/* Under RCU. Returns the caller's object for the process, or NULL if it is no member. */
	void *(*find)(void *group, struct mm_struct *mm);
	void *group;
};

/* How an extent that is one private huge page is mapped. */
enum farmem_thp_mapping {
	FARMEM_NO_THP,
	FARMEM_PMD_MAPPED,
	FARMEM_PTE_MAPPED,
};

/* A page is judged if its dirty and accessed bits are read. The accessed bit is then cleared. */
struct farmem_reading {
	/* The caller fills these in, and zeroes the rest. */
	const struct farmem_page_table *table;
	struct farmem_members members;
	int nid; /* the node that is a tier, or NUMA_NO_NODE */
	bool judge_near, judge_node;
	unsigned long *left_young; /* NULL, or for farmem_flush_tlb(); 0 at first */

	u64 near[FARMEM_TABLE_WORDS];
	u64 node[FARMEM_TABLE_WORDS];
	u64 far[FARMEM_TABLE_WORDS];
	u64 accessed[FARMEM_TABLE_WORDS];
	u64 dirty[FARMEM_TABLE_WORDS];
	u64 merged[FARMEM_TABLE_WORDS]; /* on the node, judged, and merged by KSM */
	u64 locked[FARMEM_TABLE_WORDS]; /* by mlock() */
	unsigned long far_types; /* a bit for the type of device of each far page */
	unsigned int nr_shared; /* near or on the node */
	enum farmem_thp_mapping thp;
	bool one_accessed_bit; /* the extent is a PMD-mapped private huge page, or a shared one */
};

/* The callbacks are called under the mmap lock. */
struct farmem_isolator {
	const struct farmem_page_table *table;
	unsigned long *pages; /* to be isolated; each bit is cleared as its page is dealt with */
	int room; /* counts down; the callbacks may lower it too */
	unsigned int claimed; /* pages that @wants has accepted, and that @take is yet to get */
	bool spare_young; /* leave a private page that has been accessed */
	/* Spare a writer the copy of an isolated page, at the price of the page's shadow frame. */
	bool keep_exclusive;
	bool missed; /* result: a page that was wanted was not on the LRU */

	bool (*wants_vma)(struct farmem_isolator *isolator, struct vm_area_struct *vma);

	/* Must not sleep. @folio is mapped at the @nr pages from @index on, and perhaps at more. */
	bool (*wants)(struct farmem_isolator *isolator, struct folio *folio, unsigned int index,
		      unsigned int nr);

	/* Must not sleep. Gets a small, isolated folio. */
	void (*take)(struct farmem_isolator *isolator, struct folio *folio, unsigned int index);

	/* May sleep. Must split the folio, clear its bits in @pages, or stop wanting it. */
	void (*large)(struct farmem_isolator *isolator, struct folio *folio,
		      struct vm_area_struct *vma);
};

/**
 * farmem_page_index() - the place of a page in its extent
 * @address: an address in the page
 *
 * Context: Any context.
 * Return: A number from 0 to 511.
 */
static inline unsigned int farmem_page_index(unsigned long address)
{
	return pte_index(address);
}

/**
 * farmem_table_find() - find the next extent that has private or shared pages, local or far
 * @table: gets the extent
 * @mm: the address space
 * @address: where to begin
 * @end: where to stop
 * @members: if not NULL, a mapping of shared memory that one other mapping owns is passed over
 *
 * Context: Under the mmap lock. May sleep.
 * Return: False if there is none.
 */
bool farmem_table_find(struct farmem_page_table *table, struct mm_struct *mm, unsigned long address,
		       unsigned long end, const struct farmem_members *members);

/**
 * farmem_table_read() - find where an extent's pages are, and which have been used
 * @reading: says what to read, and gets the result
 *
 * Context: Under the mmap lock. May sleep.
 */
void farmem_table_read(struct farmem_reading *reading);

/**
 * farmem_table_clear_young() - read and clear the accessed bit of the page table itself
 * @table: the extent
 *
 * A CPU sets that bit on its way to any page in the table. munmap() and the kernel's writes do not.
 *
 * Context: Under the mmap lock.
 * Return: False only if no CPU and no guest has used a page through the table since the last call.
 */
bool farmem_table_clear_young(const struct farmem_page_table *table);

/**
 * farmem_table_get_page() - find a page that is mapped, without marking it accessed
 * @table: the extent
 * @index: the place of the page
 *
 * Context: Under the mmap lock.
 * Return: A reference to the page, or NULL.
 */
struct page *farmem_table_get_page(const struct farmem_page_table *table, unsigned int index);

/**
 * farmem_table_isolate() - take pages of an extent off the LRU, until there is no more room
 * @isolator: says which pages, and gets them
 *
 * Context: Under the mmap lock. May sleep.
 */
void farmem_table_isolate(struct farmem_isolator *isolator);

/**
 * farmem_flush_tlb() - have CPUs and guests set the accessed bits again that readings have cleared
 * @mm: the address space
 * @left_young: from those readings
 *
 * A CPU sets the bit only on a TLB miss, so without this a hot page could pass for idle.
 *
 * Context: May sleep. The caller has a user's reference on @mm.
 */
void farmem_flush_tlb(struct mm_struct *mm, unsigned long left_young);

/**
 * farmem_shared_owner() - find the owner of a shared page
 * @members: the processes that can own it
 * @vma: any mapping of it
 * @address: its address in @vma, which is replaced by its address in the owner
 *
 * Context: Under RCU, and the VMA's lock or the mmap lock.
 * Return: What @members has for the owner; NULL if there is none, or the file's lock is taken.
 */
void *farmem_shared_owner(const struct farmem_members *members, struct vm_area_struct *vma,
			  unsigned long *address);

#endif
