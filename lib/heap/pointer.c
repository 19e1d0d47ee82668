// SPDX-License-Identifier: MIT
/* Far pointers: making and freeing their objects, and fetching them. */
#include <stdlib.h>
#include <string.h>

#include "heap.h"

struct farmem_shared {
	struct farmem_ptr ptr; /* first, for farmem_shared_ptr() */
	size_t references;
};

/* A read into a new object, whose pointer is BUSY meanwhile. */
struct fetch {
	struct request request;
	struct farmem_heap *heap;
	struct farmem_ptr *ptr;
	struct object *object;
	uint64_t far_word;
};

int farmem_new(struct farmem_thread *thread, struct farmem_ptr *ptr, size_t size, int handler)
{
	if (!size || size > FARMEM_MAX_OBJECT)
		return fail(EINVAL, "an object has 1 to %d bytes, not %zu; use an array for more",
			    FARMEM_MAX_OBJECT, size);
	if (handler < 0 || handler > load_acquire(&thread_of(thread)->heap->nr_handlers))
		return fail(EINVAL, "%d is not from farmem_add_handler()", handler);
	far_set(ptr, (struct far){ .size = size, .handler = handler });
	ptr->word = WORD_BLANK;
	return 0;
}

void pointer_init(struct farmem_ptr *ptr, size_t size, uint64_t address)
{
	far_set(ptr, (struct far){ .size = size, .place = address + 1 });
	ptr->word = WORD_BLANK;
}

void pointer_reset(struct farmem_heap *heap, struct farmem_ptr *ptr, uint64_t value)
{
	uint64_t word = word_lock(&ptr->word);

	if (word & WORD_LOCAL)
		object_kill(heap, object_at(word));
	word_unlock(&ptr->word, value);
}

void farmem_free(struct farmem_thread *thread, struct farmem_ptr *ptr)
{
	struct farmem_heap *heap = thread_of(thread)->heap;
	struct far far;

	pointer_reset(heap, ptr, 0);
	far = far_of(ptr);
	ptr->far = 0;
	if (far.place)
		space_free(heap->space, far.place - 1, far.size);
	log_unstick(heap);
}

void farmem_move(struct farmem_ptr *to, struct farmem_ptr *from)
{
	uint64_t word;

	if (to == from)
		return;
	word = word_lock(&from->word);
	*to = (struct farmem_ptr){ WORD_BUSY, from->far };
	if (word & WORD_LOCAL)
		object_set_owner(object_at(word), &to->word);
	from->far = 0;
	word_unlock(&from->word, 0);
	word_unlock(&to->word, word);
}

size_t farmem_size(struct farmem_ptr *ptr)
{
	uint64_t word = word_lock(&ptr->word);
	size_t size = far_of(ptr).size;

	word_unlock(&ptr->word, word);
	return size;
}

int farmem_is_local(const struct farmem_ptr *ptr)
{
	return !!(load_acquire(&ptr->word) & WORD_LOCAL);
}

static void prepare_fetch(struct fetch *fetch, struct farmem_heap *heap, struct farmem_ptr *ptr,
			  struct object *object, uint64_t word)
{
	*fetch = (struct fetch){
		make_request(WIRE_OP_READ, far_of(ptr).place - 1, object->size, NULL, 0,
			     object->bytes),
		heap,
		ptr,
		object,
		word,
	};
}

/* Makes the object local if it is sound, and otherwise leaves it far. */
static bool finish_fetch(const struct fetch *fetch, uint64_t bits)
{
	struct object *object = fetch->object;
	uint32_t expected = fetch->far_word >> 32;

	if (!fetch->request.outcome) {
		object->checksum = object_checksum(object->bytes, object->size);
		if (object->checksum == expected || expected == NO_CHECKSUM) {
			word_unlock(&fetch->ptr->word, word_local(object, bits));
			return true;
		}
	}
	object_kill(fetch->heap, object);
	word_unlock(&fetch->ptr->word, fetch->far_word);
	return false;
}

/* The pointer is BUSY, and was @word. An object comes in cold: it takes a second use to stay. */
static void *bring_in(struct thread *thread, struct farmem_ptr *ptr, uint64_t word,
		      unsigned int flags)
{
	struct object *object = log_alloc(thread, &ptr->word, far_of(ptr).size, flags, true);
	uint64_t bits = flags & FARMEM_WRITE ? WORD_DIRTY : 0;
	struct fetch fetch;
	int err;

	if (!object) {
		word_unlock(&ptr->word, word);
		return NULL;
	}
	if (word & WORD_BLANK) {
		object->kind = OBJECT_BLANK;
		memset(object->bytes, 0, object->size);
		word_unlock(&ptr->word, word_local(object, bits));
		return object->bytes;
	}
	prepare_fetch(&fetch, thread->heap, ptr, object, word);
	add_relaxed(&thread->heap->counters.fetches, 1);
	err = store_run(thread->heap->store, &fetch.request, 1);
	if (finish_fetch(&fetch, bits))
		return object->bytes;
	if (!err)
		set_error(EBADMSG, "an object came back from the store changed");
	return NULL;
}

static int check_fetchable(struct farmem_heap *heap, uint64_t word)
{
	if (!word)
		return fail(EFAULT, "the far pointer is null");
	if (word & WORD_DISCARDED)
		return fail(ENODATA, "the object's handler discarded it");
	if ((word & WORD_FAR) && store_is_lost(heap->store))
		return store_explain(heap->store, OUTCOME_LOST);
	return 0;
}

void *farmem_deref_slowly(struct farmem_thread *handle, struct farmem_ptr *ptr, unsigned int flags)
{
	struct thread *thread = thread_of(handle);

	if (check_flags(flags))
		return NULL;
	if (!handle->depth) {
		set_error(EINVAL, "call farmem_enter() first");
		return NULL;
	}
	for (;;) {
		void *bytes = object_use(thread, &ptr->word, flags);
		uint64_t word;

		if (bytes)
			return bytes;
		word = load_acquire(&ptr->word);
		if (word & (WORD_LOCAL | WORD_BUSY))
			continue;
		if (check_fetchable(thread->heap, word))
			return NULL;
		if (word_try_lock(&ptr->word, word))
			return bring_in(thread, ptr, word, flags);
	}
}

static void prefetch_done(struct request *request)
{
	struct fetch *fetch = container_of(request, struct fetch, request);

	finish_fetch(fetch, 0);
	free(fetch);
}

/* The pointer is BUSY, and stays so only if this succeeds. */
static struct request *start_prefetch(struct thread *thread, struct farmem_ptr *ptr, uint64_t word,
				      unsigned int flags)
{
	struct fetch *fetch = malloc(sizeof(*fetch));
	struct object *object =
		fetch ? log_alloc(thread, &ptr->word, far_of(ptr).size, flags, false) : NULL;

	if (!object) {
		word_unlock(&ptr->word, word);
		free(fetch);
		return NULL;
	}
	prepare_fetch(fetch, thread->heap, ptr, object, word);
	fetch->request.done = prefetch_done;
	return &fetch->request;
}

size_t farmem_prefetch(struct farmem_thread *handle, struct farmem_ptr *const *ptrs, size_t count,
		       unsigned int flags)
{
	struct thread *thread = thread_of(handle);
	struct request *first = NULL, **end = &first;
	size_t done, started = 0;

	if (check_flags(flags))
		return 0;
	for (done = 0; done < count; done++) {
		uint64_t word = load_acquire(&ptrs[done]->word);

		if ((word & (WORD_LOCAL | WORD_FAR)) != WORD_FAR ||
		    !word_try_lock(&ptrs[done]->word, word))
			continue;
		*end = start_prefetch(thread, ptrs[done], word, flags);
		if (!*end)
			break;
		end = &(*end)->next;
		started++;
	}
	if (first) {
		add_relaxed(&thread->heap->counters.prefetches, started);
		store_post(thread->heap->store, first);
	}
	return done;
}

struct farmem_shared *farmem_shared_new(struct farmem_thread *thread, size_t size, int handler)
{
	struct farmem_shared *shared = allocate(1, sizeof(*shared));

	if (!shared || farmem_new(thread, &shared->ptr, size, handler)) {
		free(shared);
		return NULL;
	}
	shared->references = 1;
	return shared;
}

struct farmem_shared *farmem_shared_get(struct farmem_shared *shared)
{
	add_relaxed(&shared->references, 1);
	return shared;
}

void farmem_shared_put(struct farmem_thread *thread, struct farmem_shared *shared)
{
	if (!shared || __atomic_sub_fetch(&shared->references, 1, __ATOMIC_ACQ_REL))
		return;
	farmem_free(thread, &shared->ptr);
	free(shared);
}
