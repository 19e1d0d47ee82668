// SPDX-License-Identifier: GPL-2.0
#include <linux/pagemap.h>

#include "evict/room.h"
#include "extent/recording.h"
#include "fault/fetch.h"
#include "fault/thp.h"
#include "mm/farfile.h"
#include "mm/locate.h"
#include "mm/process.h"
#include "policy/policy.h"
#include "tier/kept.h"

struct run {
	struct farmem_attachment *att;
	struct vm_area_struct *vma; /* NULL for a file */
	struct farmem_home *home; /* NULL if a thread fetches for itself */
	struct farmem_swapdev *dev;
	struct farmem_read *read;
	enum farmem_read_purpose purpose;
	bool counts; /* as a prefetch */
	struct mem_cgroup *owner; /* of the last page, only to compare with */
	long room; /* that is left to it */
	unsigned int nr;
	unsigned long fetched; /* a bit for each page that we read, and did not find in the cache */
	struct farmem_far_page pages[FARMEM_FETCH_PAGES];
	struct folio *folios[FARMEM_FETCH_PAGES]; /* references */
};

struct farmem_async_fetch {
	wait_queue_entry_t *watcher; /* once it has been submitted */
	unsigned int nr;
	/* A bit for each page. */
	unsigned long fetched; /* as in struct run */
	unsigned long left; /* is still to be mapped or skipped */
	unsigned long found; /* was still far when its turn came */
	unsigned long addresses[FARMEM_FETCH_PAGES];
	u32 slots[FARMEM_FETCH_PAGES];
	struct run run; /* has the read and the device, and the pages of one VMA at a time */
};

static bool is_recall(const struct run *run)
{
	return run->purpose == FARMEM_READ_RECALL;
}

static bool is_same_extent(unsigned long a, unsigned long b)
{
	return !((a ^ b) & PMD_MASK);
}

/* Finds the far pages among the next in @fetch, as far as they are in one extent. */
static unsigned int find_far(struct run *run, struct farmem_fetch *fetch,
			     struct farmem_far_page *pages)
{
	unsigned int nr = 0;

	do {
		pages[nr++].address = fetch->address;
		farmem_fetch_skip(fetch);
	} while (fetch->pages && farmem_vma_contains(run->vma, fetch->address) &&
		 is_same_extent(pages->address, fetch->address));
	nr = farmem_far_pages_find(run->vma, pages, nr);
	for (unsigned int i = 0; i < nr; i++)
		pages[i].home = run->home;
	return nr;
}

/* A process can map a neighbour's shared memory, or have come with pages from another cgroup. */
static bool is_ours(struct run *run, const struct farmem_far_page *page)
{
	struct farmem_swapdev *dev __free(farmem_swapdev) = farmem_swapdev_get(page->type);

	return dev && farmem_attachment_owns(run->att, dev, page->slot);
}

/* A page is charged to the cgroup that has its slot, which need not be its process's. */
static long room_of(struct run *run, struct mem_cgroup *owner)
{
	struct farmem_attachment *its;

	lockdep_assert_in_rcu_read_lock();
	if (!owner || farmem_memcg_is_gone(owner))
		owner = farmem_charged(run->att, run->vma->vm_mm);
	its = farmem_attachment_nearest(owner);
	return min(its ? farmem_margin(its, owner).room : LONG_MAX, farmem_linux_room(owner));
}

/* Linux would leave a charge over memory.high for the worker to pay, which never does. */
static bool take_room(struct run *run, const struct farmem_far_page *page)
{
	struct mem_cgroup *owner;

	if (is_recall(run))
		return true;
	guard(rcu)();
	owner = farmem_slot_memcg(run->dev, page->slot);
	if (!owner || owner != run->owner) {
		run->owner = owner;
		run->room = room_of(run, owner);
	}
	return run->room-- > 0;
}

static bool prefetch_thp(struct run *run, const struct farmem_far_page *page)
{
	struct farmem_claim *claim __free(farmem_claim) =
		farmem_claim_thp_room(run->att, run->vma->vm_mm, FARMEM_ROOM_PREFETCH, true);
	struct farmem_swapdev *dev __free(farmem_swapdev) = farmem_swapdev_get(page->type);

	scoped_guard(rcu)
		if (!claim || !dev ||
		    room_of(run, farmem_slot_memcg(dev, page->slot)) < FARMEM_THP_PAGES)
			return false;
	return farmem_thp_read(run->att, page, run->purpose);
}

/*
 * Prefetching a part would break up a huge page that is far whole. So a dense run reads it all,
 * and then finds its pages in the swap cache; any other run leaves it far. Returns whether @page
 * and its neighbours in the extent are still wanted.
 */
static bool fetch_thp_if_dense(struct run *run, const struct farmem_far_page *page, bool dense)
{
	if (!farmem_thp_returns_whole(run->att, page))
		return true;
	if (is_recall(run)) {
		if (is_ours(run, page))
			farmem_thp_read(run->att, page, run->purpose);
		return true;
	}
	if (!dense || !prefetch_thp(run, page))
		return false;
	if (run->counts)
		farmem_count(run->att, prefetched_pages, FARMEM_THP_PAGES);
	return true;
}

/* A request goes to one backend: the first that a far page of the run is on. */
static bool is_on_device(struct run *run, const struct farmem_far_page *page)
{
	run->dev = run->dev ?: farmem_backend_get_type(page->type);
	return run->dev && farmem_swapdev_type(run->dev) == page->type &&
	       farmem_slot_state(run->dev, page->slot).used;
}

/* Returns 0, -ENOMEM if there is no room for the page, or an error of farmem_read_add(). */
static int add_far_page(struct run *run, const struct farmem_far_page *page)
{
	struct folio *folio;

	farmem_slot_forget_failed_read(run->dev, page->slot);
	if (farmem_slot_state(run->dev, page->slot).cached) {
		folio = farmem_far_page_get_folio(page);
		if (!folio)
			return 0;
	} else {
		folio = take_room(run, page) ? farmem_read_add(run->read, run->dev, page, false) :
					       ERR_PTR(-ENOMEM);
		if (IS_ERR(folio))
			return PTR_ERR(folio) == -EEXIST ? 0 : PTR_ERR(folio);
		run->fetched |= BIT(run->nr);
	}
	run->pages[run->nr] = *page;
	run->folios[run->nr++] = folio;
	return 0;
}

static int add_far_pages(struct run *run, unsigned int found)
{
	int err = 0;

	for (unsigned int i = 0; i < found && !err; i++)
		if ((!is_recall(run) || is_ours(run, &run->pages[i])) &&
		    is_on_device(run, &run->pages[i]))
			err = add_far_page(run, &run->pages[i]);
	return err;
}

/* Returns how many pages it has put in the run, to be added. */
static unsigned int find_in_vma(struct run *run, struct farmem_fetch *fetch)
{
	/* Faults on the frames that the read has so far must not wait for a huge page. */
	bool dense = abs(fetch->stride) == 1 && !run->read;
	unsigned int found = 0;

	while (fetch->pages && farmem_vma_contains(run->vma, fetch->address)) {
		unsigned int nr = find_far(run, fetch, run->pages + found);

		if (nr && fetch_thp_if_dense(run, run->pages + found, dense))
			found += nr;
	}
	return found;
}

/* For the pages in @which, counted from @pages, whose accessed bits are clear. */
static void note_prefetched(struct run *run, const struct farmem_far_page *pages,
			    unsigned long which)
{
	struct farmem_record *record = NULL;
	u16 now = farmem_now();
	unsigned int i;

	guard(rcu)();
	for_each_set_bit(i, &which, BITS_PER_LONG) {
		unsigned int index = farmem_page_index(pages[i].address);

		if (!record || pages->shared)
			record = farmem_record_of(run->att, &pages[i], &index);
		if (record) {
			set_bit(index, record->prefetched);
			farmem_note_arrival(run->att, record, index, now);
		}
	}
}

/* For a page that the module cannot map itself. */
static bool have_linux_map(struct run *run, const struct farmem_far_page *page, struct folio *folio)
{
	bool thp = farmem_is_thp(folio) && !folio_mapped(folio);

	if (!farmem_swapin_map_ahead(page, folio))
		return false;
	if (page->shared)
		return true;
	if (thp)
		farmem_thp_arrived(run->att, page, !is_recall(run));
	scoped_guard(rcu)
		if (farmem_memcg_of_folio(folio) == run->att->memcg)
			return true;
	farmem_kept_copy_drop_if_stray(folio);
	return true;
}

/* Maps @nr pages of one extent, from @first on. Returns those mapped, as bits like @fetched's. */
static unsigned long map_extent(struct run *run, unsigned int first, unsigned int nr)
{
	const struct farmem_far_page *pages = run->pages + first;
	struct folio **folios = run->folios + first;
	unsigned long fetched = is_recall(run) ? 0 : run->fetched >> first;
	unsigned long mapped = farmem_swapin_map_run(
		run->dev, pages, folios, nr, is_recall(run) ? FARMEM_MAP_READ : FARMEM_MAP_AHEAD);
	unsigned int i;

	for_each_set_bit(i, &mapped, nr)
		farmem_kept_copy_settle(run->att, run->dev, folios[i], false);
	for_each_clear_bit(i, &mapped, nr) {
		if (!have_linux_map(run, &pages[i], folios[i]))
			continue;
		mapped |= BIT(i);
		/* Linux maps a page as accessed, which would hide whether the prefetch was used. */
		if ((fetched & BIT(i)) && !farmem_swapin_clear_young(&pages[i]) && !pages[i].shared)
			fetched &= ~BIT(i);
	}
	note_prefetched(run, pages, mapped & fetched);
	if (farmem_is_recording() && run->counts)
		farmem_recording_prefetch(run->att, pages, mapped & fetched);
	return mapped << first;
}

static void report_arrivals(struct run *run, unsigned long mapped)
{
	unsigned int i;

	for_each_set_bit(i, &mapped, run->nr)
		farmem_policy_arrived(run->att, run->vma->vm_mm, run->pages[i].address,
				      farmem_far_page_in(&run->pages[i], run->folios[i]),
				      FARMEM_ARRIVAL_PREFETCH);
}

static int map_pages(struct run *run)
{
	unsigned long mapped = 0;
	bool late = false;

	for (unsigned int first = 0, next = 1; first < run->nr; first = next++) {
		while (next < run->nr &&
		       is_same_extent(run->pages[first].address, run->pages[next].address))
			next++;
		mapped |= map_extent(run, first, next - first);
	}
	if (run->counts && farmem_policy_hears_arrivals(run->att))
		report_arrivals(run, mapped);
	for (unsigned int i = 0; i < run->nr; i++) {
		struct folio *folio = run->folios[i];

		if (!(mapped & BIT(i)))
			late |= folio_test_locked(folio) || folio_test_writeback(folio);
		folio_put(folio);
	}
	if (run->counts)
		farmem_count(run->att, prefetched_pages, hweight_long(run->fetched & mapped));
	return late && is_recall(run) ? -ETIMEDOUT : hweight_long(mapped);
}

static void run_init(struct run *run, struct farmem_attachment *att,
		     enum farmem_read_purpose purpose)
{
	memset(run, 0, offsetof(struct run, pages));
	run->att = att;
	run->purpose = purpose;
}

static struct run *run_alloc(struct farmem_attachment *att, enum farmem_read_purpose purpose)
{
	struct run *run = kmalloc(sizeof(*run), GFP_KERNEL | __GFP_NORETRY | __GFP_NOWARN);

	if (run)
		run_init(run, att, purpose);
	return run;
}

static void put_read(struct run *run)
{
	if (run->read)
		farmem_read_put(run->read);
	if (run->dev)
		farmem_swapdev_put(run->dev);
	run->read = NULL;
	run->dev = NULL;
}

static int read_and_map(struct run *run, unsigned int found)
{
	int err, mapped;

	if (!found)
		return 0;
	run->read = farmem_read_alloc(run->att, run->purpose, found);
	if (!run->read)
		return -ENOMEM;
	err = add_far_pages(run, found);
	farmem_read_submit(run->read);
	/* The next read would only queue up behind this one. */
	if (!farmem_read_wait(run->read))
		err = err ?: -ETIMEDOUT;
	mapped = map_pages(run);
	if (!err && is_recall(run) && READ_ONCE(run->read->error))
		err = -EIO;
	put_read(run);
	return err ?: mapped;
}

/* The frames go where the thread that will use them would have put them. */
static void enter_home(struct run *run, struct farmem_home *home, pid_t tid)
{
	if (run->vma->vm_mm == current->mm && (!tid || tid == task_pid_nr(current)))
		return;
	run->home = home;
	farmem_home_enter(home, run->vma->vm_mm, tid);
}

static void leave_home(struct run *run)
{
	if (run->home)
		farmem_home_leave(run->home);
	run->home = NULL;
}

int farmem_fetch(struct farmem_attachment *att, struct vm_area_struct *vma,
		 struct farmem_fetch *fetch)
{
	struct run *run __free(kfree) =
		run_alloc(att, fetch->recall ? FARMEM_READ_RECALL : FARMEM_READ_PREFETCH);
	struct farmem_home home;
	int ret;

	if (!run)
		return -ENOMEM;
	run->vma = vma;
	run->counts = !fetch->recall && !fetch->moving;
	enter_home(run, &home, fetch->tid);
	ret = read_and_map(run, find_in_vma(run, fetch));
	leave_home(run);
	return ret;
}

struct farmem_async_fetch *farmem_async_fetch_alloc(struct farmem_attachment *att)
{
	struct farmem_async_fetch *async =
		kmalloc(sizeof(*async), GFP_KERNEL | __GFP_NORETRY | __GFP_NOWARN);

	if (async) {
		memset(async, 0, offsetof(struct farmem_async_fetch, addresses));
		run_init(&async->run, att, FARMEM_READ_PREFETCH);
		async->run.counts = true;
	}
	return async;
}

static struct run *begin_vma(struct farmem_async_fetch *async, struct vm_area_struct *vma)
{
	struct run *run = &async->run;

	run->vma = vma;
	run->owner = NULL;
	run->nr = 0;
	run->fetched = 0;
	return run;
}

static int add_found(struct farmem_async_fetch *async, unsigned int found)
{
	struct run *run = &async->run;
	int err;

	/* Such a store copies in the caller, so there is no wait to save. */
	if (!run->read && is_on_device(run, run->pages) &&
	    farmem_backend_of(run->dev)->store->in_memory)
		return read_and_map(run, found);
	run->read = run->read ?: farmem_read_alloc(run->att, run->purpose, FARMEM_FETCH_PAGES);
	if (!run->read)
		return -ENOMEM;
	err = add_far_pages(run, found);
	/* With no read, nothing would tell swapoff that the device is being held. */
	if (!run->fetched && !async->nr) {
		map_pages(run);
		return err;
	}
	for (unsigned int i = 0; i < run->nr; i++, async->nr++) {
		async->addresses[async->nr] = run->pages[i].address;
		async->slots[async->nr] = run->pages[i].slot;
		__set_bit(async->nr, &async->left);
		__assign_bit(async->nr, &async->fetched, run->fetched & BIT(i));
		folio_put(run->folios[i]);
	}
	return err;
}

int farmem_async_fetch_add(struct farmem_async_fetch *async, struct vm_area_struct *vma,
			   struct farmem_fetch *fetch)
{
	struct run *run = begin_vma(async, vma);
	struct farmem_home home;
	unsigned int found;
	int ret;

	enter_home(run, &home, fetch->tid);
	found = find_in_vma(run, fetch);
	ret = found ? add_found(async, found) : 0;
	leave_home(run);
	return ret;
}

unsigned int farmem_async_fetch_submit(struct farmem_async_fetch *async,
				       wait_queue_entry_t *watcher)
{
	struct farmem_read *read = async->run.read;

	if (!async->nr)
		return 0;
	async->watcher = watcher;
	add_wait_queue(&read->watchers, watcher);
	if (read->io.nr)
		farmem_read_submit(read);
	else
		wake_up(&read->watchers);
	return async->nr;
}

u64 farmem_async_fetch_page_ns(const struct farmem_async_fetch *async)
{
	return READ_ONCE(farmem_backend_of(async->run.dev)->store->read_ns);
}

const unsigned long *farmem_async_fetch_next(const struct farmem_async_fetch *async)
{
	return async->left ? &async->addresses[__ffs(async->left)] : NULL;
}

void farmem_async_fetch_skip(struct farmem_async_fetch *async)
{
	async->left &= async->left - 1;
}

/* Puts those of the pages from @first on that are in its extent, and still far, in the run. */
static void find_again(struct farmem_async_fetch *async, unsigned int first)
{
	struct run *run = &async->run;
	struct farmem_far_page *pages = run->pages + run->nr;
	unsigned int nr = 0, at = first;

	for (unsigned int i = first;
	     i < async->nr && is_same_extent(async->addresses[first], async->addresses[i]) &&
	     farmem_vma_contains(run->vma, async->addresses[i]) &&
	     __test_and_clear_bit(i, &async->left);
	     i++)
		pages[nr++].address = async->addresses[i];
	nr = farmem_vma_may_be_far(run->vma) ? farmem_far_pages_find(run->vma, pages, nr) : 0;
	for (unsigned int i = 0; i < nr; i++) {
		struct folio *folio = NULL;

		while (async->addresses[at] != pages[i].address)
			at++;
		if (pages[i].type == farmem_swapdev_type(run->dev) &&
		    pages[i].slot == async->slots[at])
			folio = farmem_far_page_get_folio(&pages[i]);
		if (!folio)
			continue;
		__set_bit(at, &async->found);
		__assign_bit(run->nr, &run->fetched, async->fetched & BIT(at));
		run->pages[run->nr] = pages[i];
		run->folios[run->nr++] = folio;
	}
}

void farmem_async_fetch_map(struct farmem_async_fetch *async, struct vm_area_struct *vma)
{
	struct run *run = begin_vma(async, vma);
	unsigned int i;

	for_each_set_bit(i, &async->left, FARMEM_FETCH_PAGES)
		if (farmem_vma_contains(vma, async->addresses[i]))
			find_again(async, i);
	map_pages(run);
}

/* If a page is freed while its frame is locked for a read, Linux keeps the frame and the slot. */
static void free_orphan(struct farmem_swapdev *dev, u32 slot)
{
	struct folio *folio = farmem_slot_get_kept(dev, slot);

	if (!folio)
		return;
	if (!folio_mapped(folio) && folio_trylock(folio)) {
		farmem_folio_free_slot(folio);
		folio_unlock(folio);
	}
	folio_put(folio);
}

void farmem_async_fetch_free(struct farmem_async_fetch *async)
{
	struct run *run = &async->run;
	unsigned int i;

	if (async->watcher) {
		WRITE_ONCE(run->read->abandoned, true);
		remove_wait_queue(&run->read->watchers, async->watcher);
		if (READ_ONCE(run->read->error))
			farmem_count(run->att, read_errors, run->read->io.nr);
	}
	for_each_clear_bit(i, &async->found, async->nr)
		free_orphan(run->dev, async->slots[i]);
	put_read(run);
	kfree(async);
}

static struct mem_cgroup *get_owner_if_ours(struct farmem_attachment *att,
					    struct farmem_swapdev *dev, u32 slot)
{
	struct mem_cgroup *owner;

	guard(rcu)();
	owner = farmem_slot_memcg(dev, slot);
	return farmem_attachment_covers(att, owner) ? farmem_memcg_tryget(owner) : NULL;
}

int farmem_fetch_file(struct farmem_attachment *att, struct farmem_swapdev *dev, struct inode *file,
		      pgoff_t *index)
{
	struct run *run __free(kfree) = run_alloc(att, FARMEM_READ_RECALL);
	struct mem_cgroup *owner __free(mem_cgroup_put) = NULL;
	struct farmem_home home;
	unsigned int found;
	int ret;

	if (!run)
		return -ENOMEM;
	found = farmem_far_file_find(file, dev, index, run->pages, FARMEM_FETCH_PAGES);
	if (!found)
		return -ENOENT;
	owner = get_owner_if_ours(att, dev, run->pages->slot);
	if (!owner)
		return 0;
	for (unsigned int i = 0; i < found; i++)
		run->pages[i].home = &home;
	farmem_home_enter_cgroup(&home, owner);
	ret = read_and_map(run, found);
	farmem_home_leave(&home);
	return ret;
}
