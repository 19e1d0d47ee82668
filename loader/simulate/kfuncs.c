// SPDX-License-Identifier: GPL-2.0
/* What a policy can call; bpf/farmem_abi.h describes each. No argument is taken on trust. */
#include <errno.h>
#include <string.h>

#include "loader/simulate/machine.h"

#define if_it_fits(object, size) ((size) <= sizeof(object) ? (void *)&(object) : NULL)

static struct machine *machine;

static int drop_request(int err)
{
	machine->counts.dropped_requests++;
	return err;
}

static bool has_process(uint32_t pid)
{
	const struct layout *layout = machine->layout;
	uint32_t extent;

	if (pid == sandbox_world.pid && pid)
		return true;
	extent = layout_seek(layout, pid, 0);
	return extent < layout->nr_extents && layout->extents[extent].pid == pid;
}

static struct shown *look(uint64_t extent)
{
	if (!machine->shown_data || extent != (uintptr_t)&machine->shown->extent)
		sandbox_abort("it gave a kfunc something other than its hook's extent");
	return machine->shown;
}

static void *extent_bitmaps(uint64_t extent, uint32_t size)
{
	return if_it_fits(look(extent)->bitmaps, size);
}

static void *extent_histories(uint64_t extent, uint32_t size)
{
	look(extent);
	return if_it_fits(machine->shown_data->history, size);
}

static void *extent_states(uint64_t extent, uint32_t size)
{
	look(extent);
	return if_it_fits(machine->shown_data->state, size);
}

static void *extent_victims(uint64_t extent, uint32_t size)
{
	return if_it_fits(look(extent)->victims, size);
}

static void *extent_promotions(uint64_t extent, uint32_t size)
{
	return if_it_fits(look(extent)->promotions, size);
}

/* There are no marks, and no guests. */
static void *nothing(void)
{
	return NULL;
}

static int guest_prefetch(void)
{
	return drop_request(-ESRCH);
}

static void *arrival_contents(void)
{
	machine->counts.lacked_contents = true;
	return NULL;
}

static int copy_out(uint64_t to, const void *from, uint32_t size)
{
	if (size)
		memcpy(sandbox_at(to), from, size);
	return 0;
}

static void describe_page(uint32_t place, struct farmem_page_info *info)
{
	const struct word *word = word_of(machine, place);
	uint64_t bit = bit_of(place);

	if (word->local & bit)
		info->place = FARMEM_PLACE_LOCAL;
	if (word->far & bit) {
		info->place = FARMEM_PLACE_FAR;
		info->tier = 0;
	}
	info->flags = (word->accessed & bit ? FARMEM_PAGE_ACCESSED : 0) |
		      (word->dirty & bit ? FARMEM_PAGE_DIRTY : 0) |
		      (word->prefetched & ~word->accessed & bit ? FARMEM_PAGE_PREFETCHED : 0);
	if (word->known & bit) {
		info->flags |= FARMEM_PAGE_KNOWN;
		info->history = *page_ref(machine, place).history;
		info->state = *page_ref(machine, place).state;
	}
}

static int page_read(__unused uint64_t group, uint32_t pid, uint64_t address, uint64_t buffer,
		     uint32_t size)
{
	struct farmem_page_info info = { .now = now_ticks(), .tier = FARMEM_NO_TIER };
	uint32_t place = layout_place(machine->layout, pid, address);

	if (size > sizeof(info))
		return -EINVAL;
	if (place == NO_PLACE)
		return has_process(pid) ? -ENOENT : -ESRCH;
	describe_page(place, &info);
	return copy_out(buffer, &info, size);
}

/* An extent that the trace says nothing of passes for an anonymous mapping. */
static int mapping_read(__unused uint64_t group, uint32_t pid, uint64_t address, uint64_t buffer,
			uint32_t size)
{
	const struct farmem_mapping_info *known =
		mappings_find(&machine->trace->mappings, pid, address);
	struct farmem_mapping_info info = { .start = address & -EXTENT_BYTES,
					    .end = (address & -EXTENT_BYTES) + EXTENT_BYTES,
					    .kind = FARMEM_MAPPING_ANON,
					    .flags = FARMEM_MAPPING_READ | FARMEM_MAPPING_WRITE };

	if (size > sizeof(info))
		return -EINVAL;
	if (known)
		return copy_out(buffer, known, size);
	if (layout_place(machine->layout, pid, address) == NO_PLACE)
		return has_process(pid) ? -ENOENT : -ESRCH;
	machine->counts.lacked_mappings |= !machine->trace->mappings.tree;
	return copy_out(buffer, &info, size);
}

static int submit(struct request *request, bool is_urgent)
{
	if (!farmem_is_range_below(USER_SPACE_END, request->address, request->pages,
				   request->stride ?: 1))
		return drop_request(-EINVAL);
	if (!has_process(request->pid))
		return drop_request(-ESRCH);
	request->address &= -PAGE_BYTES;
	return worker_add_range(machine, request, is_urgent);
}

static int prefetch(__unused uint64_t group, uint32_t pid, uint64_t address, uint32_t pages,
		    int32_t stride)
{
	if (pages > FARMEM_MAX_PREFETCH_PAGES || !stride)
		return drop_request(-EINVAL);
	return submit(&(struct request){ address, pages, pid, stride },
		      pid == sandbox_world.pid && pages <= FARMEM_MAX_URGENT_PAGES);
}

static int evict(__unused uint64_t group, uint32_t pid, uint64_t address, uint64_t pages)
{
	return submit(&(struct request){ address, pages, pid, 0 }, false);
}

static int prefetch_pages(__unused uint64_t group, uint32_t pid, uint64_t list, uint32_t size)
{
	if (list % sizeof(__u64) || !farmem_is_list_below(USER_SPACE_END, sandbox_at(list), size))
		return drop_request(-EINVAL);
	if (!has_process(pid))
		return drop_request(-ESRCH);
	return worker_add_list(machine, pid, sandbox_at(list), size / sizeof(__u64));
}

static int set_scan_interval(__unused uint64_t group, uint32_t ms)
{
	if (!farmem_is_scan_interval(ms))
		return drop_request(-EINVAL);
	machine->scanner.interval_ms = ms;
	machine_wake(machine);
	return 0;
}

static void set_budget(__unused uint64_t group, uint64_t pages)
{
	machine->policy_budget = pages;
	machine_wake(machine);
}

static void give_up(__unused uint64_t group, uint64_t reason, uint32_t size)
{
	hooks_eject(machine, sandbox_at(reason), size);
}

const struct kfunc *kfuncs_for(struct machine *served)
{
	static const struct kfunc kfuncs[] = {
		{ "farmem_extent_bitmaps", extent_bitmaps },
		{ "farmem_extent_histories", extent_histories },
		{ "farmem_extent_states", extent_states },
		{ "farmem_extent_marks", nothing },
		{ "farmem_extent_victims", extent_victims },
		{ "farmem_extent_promotions", extent_promotions },
		{ "farmem_arrival_contents", arrival_contents },
		{ "farmem_page_read", page_read },
		{ "farmem_mapping_read", mapping_read },
		{ "farmem_prefetch", prefetch },
		{ "farmem_prefetch_pages", prefetch_pages },
		{ "farmem_evict", evict },
		{ "farmem_guest_translate", nothing },
		{ "farmem_guest_prefetch", guest_prefetch },
		{ "farmem_set_scan_interval", set_scan_interval },
		{ "farmem_set_budget", set_budget },
		{ "farmem_fail", give_up },
		{ 0 },
	};

	machine = served;
	return kfuncs;
}
