// SPDX-License-Identifier: GPL-2.0
#include "extent/lookup.h"
#include "extent/walk.h"
#include "mm/locate.h"
#include "mm/process.h"
#include "tier/tiers.h"

/* Under RCU. Returns a VMA for unlock_vma(), or an ERR_PTR(). */
static struct vm_area_struct *lock_vma(struct farmem_attachment *att, u32 pid,
				       unsigned long address)
{
	struct farmem_space *space = xa_load(&att->walker->spaces, pid);
	struct vm_area_struct *vma = ERR_PTR(-ESRCH);

	if (!space || !mmget_not_zero(space->mm))
		return vma;
	if (!farmem_mm_is_unstable(space->mm))
		vma = farmem_vma_trylock(space->mm, address) ?: ERR_PTR(-ENOENT);
	if (IS_ERR(vma))
		mmput_async(space->mm);
	return vma;
}

static void unlock_vma(struct vm_area_struct *vma)
{
	struct mm_struct *mm = vma->vm_mm;

	vma_end_read(vma);
	mmput_async(mm);
}

DEFINE_FREE(unlock_vma, struct vm_area_struct *, if (!IS_ERR(_T)) unlock_vma(_T))

static u8 tier_of_type(struct farmem_attachment *att, unsigned int type)
{
	struct farmem_swapdev *dev __free(farmem_swapdev) = farmem_backend_get_type(type);
	int tier = dev ? farmem_tier_of(att, farmem_backend_of(dev)) : -1;

	return tier < 0 ? FARMEM_NO_TIER : farmem_has_node(att) + tier;
}

static void describe_location(struct farmem_attachment *att, struct farmem_location at,
			      struct farmem_page_info *info)
{
	if (at.swapped) {
		info->place = FARMEM_PLACE_FAR;
		info->tier = tier_of_type(att, at.type);
	} else if (!at.present) {
		return;
	} else if (at.nid == farmem_node_of(att)) {
		info->place = FARMEM_PLACE_NODE;
		info->tier = 0;
	} else {
		info->place = FARMEM_PLACE_LOCAL;
	}
	info->flags |= (at.young ? FARMEM_PAGE_ACCESSED : 0) | (at.dirty ? FARMEM_PAGE_DIRTY : 0) |
		       (at.huge ? FARMEM_PAGE_HUGE : 0);
}

static void describe_record(struct farmem_record *record, unsigned int index, u32 generation,
			    struct farmem_page_info *info)
{
	struct farmem_page_ref page = farmem_record_page(record, index);

	/* The bit stays set until a walk finds the page accessed. */
	if (test_bit(index, record->prefetched) && info->place == FARMEM_PLACE_LOCAL &&
	    !(info->flags & FARMEM_PAGE_ACCESSED))
		info->flags |= FARMEM_PAGE_PREFETCHED;
	if (!page.history || !test_bit(index, record->known))
		return;
	info->flags |= FARMEM_PAGE_KNOWN;
	info->history = data_race(*page.history);
	if (READ_ONCE(record->generation) == generation)
		info->state = READ_ONCE(*page.state);
}

int farmem_lookup_page(struct farmem_attachment *att, u32 pid, unsigned long address,
		       u32 generation, struct farmem_page_info *info)
{
	guard(rcu)();
	struct vm_area_struct *vma __free(unlock_vma) = lock_vma(att, pid, address);
	struct farmem_far_page page = { vma, address & PAGE_MASK };
	struct farmem_record *record;
	unsigned int index;

	if (IS_ERR(vma))
		return PTR_ERR(vma);
	*info = (struct farmem_page_info){ .mark = farmem_hint_at(vma->vm_mm, page.address),
					   .now = farmem_now(),
					   .tier = FARMEM_NO_TIER };
	describe_location(att, farmem_locate(vma, page.address), info);
	if (info->place == FARMEM_PLACE_NONE)
		return 0;
	page.shared = farmem_vma_is_shared(vma);
	record = farmem_record_of(att, &page, &index);
	if (record)
		describe_record(record, index, generation, info);
	return 0;
}

static enum farmem_mapping_kind kind_of(struct vm_area_struct *vma)
{
	if (vma->vm_flags & (VM_HUGETLB | VM_SPECIAL))
		return FARMEM_MAPPING_OTHER;
	if (vma->vm_file)
		return farmem_vma_is_shmem(vma) ? FARMEM_MAPPING_SHMEM : FARMEM_MAPPING_FILE;
	if (vma_is_initial_heap(vma))
		return FARMEM_MAPPING_HEAP;
	return vma_is_initial_stack(vma) ? FARMEM_MAPPING_STACK : FARMEM_MAPPING_ANON;
}

static u32 flags_of(struct vm_area_struct *vma)
{
	vm_flags_t flags = vma->vm_flags;

	return (flags & VM_READ ? FARMEM_MAPPING_READ : 0) |
	       (flags & VM_WRITE ? FARMEM_MAPPING_WRITE : 0) |
	       (flags & VM_EXEC ? FARMEM_MAPPING_EXEC : 0) |
	       (flags & VM_MAYSHARE ? FARMEM_MAPPING_SHARED : 0) |
	       (flags & VM_LOCKED ? FARMEM_MAPPING_LOCKED : 0);
}

int farmem_lookup_mapping(struct farmem_attachment *att, u32 pid, unsigned long address,
			  struct farmem_mapping_info *info)
{
	guard(rcu)();
	struct vm_area_struct *vma __free(unlock_vma) = lock_vma(att, pid, address);

	if (IS_ERR(vma))
		return PTR_ERR(vma);
	*info = (struct farmem_mapping_info){ .start = vma->vm_start,
					      .end = vma->vm_end,
					      .kind = kind_of(vma),
					      .flags = flags_of(vma) };
	if (vma->vm_file) {
		info->offset = (u64)vma->vm_pgoff << PAGE_SHIFT;
		info->inode = file_user_inode(vma->vm_file)->i_ino;
	}
	farmem_vma_name(vma, info->name, sizeof(info->name));
	return 0;
}
