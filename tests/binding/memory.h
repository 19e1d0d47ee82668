/* SPDX-License-Identifier: GPL-2.0 */
/* All of this is true of every series, and must draw no complaint. */

/* From mm/shmem.c. */
struct shmem_falloc {
	wait_queue_head_t *waitq;
	pgoff_t start;
	pgoff_t next;
	pgoff_t nr_falloced;
	pgoff_t nr_unswapped;
};

/* From mm/vmscan.c. */
enum scan_balance {
	SCAN_EQUAL,
	SCAN_FRACT,
	SCAN_ANON,
	SCAN_FILE
};
enum {
	PAGE_ACTIVATE = 1
};

#define FARMEM_MEMORY_REDIRECTED(X)
#define FARMEM_MEMORY_WATCHED(X)
#define FARMEM_MEMORY_CALLED(X)
#define FARMEM_MEMORY_DATA(X)
#define FARMEM_MEMORY_CHECKS(X)                        \
	X(STRUCT, shmem_falloc)                        \
	X(ENUM, scan_balance)                          \
	X(CONSTANT, PAGE_ACTIVATE)                     \
	X(MEANING, si_meminfo, void(struct sysinfo *)) \
	X(HAS, "nr_swap_pages")                        \
	X(HAS, "vm_fault.orig_pte")                    \
	X(LACKS, "vm_fault.orig")                      \
	X(TRIAL, misfit_trial)                         \
	X(OFFSET, scan_control, nr_to_reclaim, unsigned long)

FARMEM_DECLARE(MEMORY)
