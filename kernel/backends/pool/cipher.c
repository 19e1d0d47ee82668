// SPDX-License-Identifier: GPL-2.0
#include <crypto/aead.h>
#include <crypto/aes.h>
#include <crypto/gcm.h>
#include <linux/highmem.h>
#include <linux/random.h>
#include <linux/scatterlist.h>
#include <linux/slab.h>
#include <linux/unaligned.h>

#include "backends/store.h"
#include "cipher.h"

/* Room for the ciphertext of this many of the largest writes: one for each CPU, within limits. */
#define MIN_WRITES 2U
#define MAX_WRITES 8U
#define MAX_PAGES (MAX_WRITES * FARMEM_IO_MAX_PAGES)

static_assert(sizeof_field(struct fr_seal, nonce) == GCM_AES_IV_SIZE);

/* What one CPU needs for one operation. A thread that has moved to another CPU keeps it. */
struct fr_workspace {
	struct mutex lock;
	struct aead_request *request;
	struct page *discard; /* for plaintext that nobody wants */
};

struct fr_cipher {
	struct crypto_aead *aead;
	struct fr_workspace __percpu *workspaces;
	atomic64_t encryptions;

	struct mutex turn; /* held by the first in line for pages, so a large write cannot starve */
	wait_queue_head_t returned; /* its lock guards @lent */
	DECLARE_BITMAP(lent, MAX_PAGES);
	unsigned int nr_pages;
	struct page *pages[] __counted_by(nr_pages);
};

static struct page **find_pages(struct fr_cipher *cipher, unsigned int nr)
{
	unsigned long first;

	guard(spinlock_irqsave)(&cipher->returned.lock);
	first = bitmap_find_next_zero_area(cipher->lent, cipher->nr_pages, 0, nr, 0);
	if (first >= cipher->nr_pages)
		return NULL;
	bitmap_set(cipher->lent, first, nr);
	return &cipher->pages[first];
}

struct page **fr_cipher_get_pages(struct fr_cipher *cipher, unsigned int nr)
{
	struct page **pages;

	guard(mutex)(&cipher->turn);
	wait_event(cipher->returned, (pages = find_pages(cipher, nr)));
	return pages;
}

void fr_cipher_put_pages(struct fr_cipher *cipher, struct page **pages, unsigned int nr)
{
	guard(spinlock_irqsave)(&cipher->returned.lock);
	bitmap_clear(cipher->lent, pages - cipher->pages, nr);
	wake_up_locked(&cipher->returned);
}

static void list_page(struct scatterlist list[2], struct page *page, struct fr_seal *seal)
{
	sg_init_table(list, 2);
	sg_set_page(&list[0], page, PAGE_SIZE, 0);
	sg_set_buf(&list[1], seal->tag, sizeof(seal->tag));
}

/* Without @to, the result is thrown away. */
static int run_gcm(struct fr_cipher *cipher, bool encrypt, struct fr_seal *seal, struct page *from,
		   struct page *to)
{
	struct fr_workspace *workspace = raw_cpu_ptr(cipher->workspaces);
	struct aead_request *request = workspace->request;
	struct scatterlist source[2], target[2];
	DECLARE_CRYPTO_WAIT(wait);

	list_page(source, from, seal);
	list_page(target, to ?: workspace->discard, seal);

	guard(mutex)(&workspace->lock);
	aead_request_set_callback(request, CRYPTO_TFM_REQ_MAY_BACKLOG, crypto_req_done, &wait);
	aead_request_set_ad(request, 0);
	aead_request_set_crypt(request, source, to == from ? source : target,
			       PAGE_SIZE + (encrypt ? 0 : sizeof(seal->tag)), seal->nonce);
	return crypto_wait_req(
		encrypt ? crypto_aead_encrypt(request) : crypto_aead_decrypt(request), &wait);
}

/*
 * The count makes each nonce unique. The random part covers a machine that is resumed twice from
 * one snapshot, and then repeats its counts: Linux reseeds its generator when that happens.
 */
int fr_cipher_encrypt(struct fr_cipher *cipher, struct fr_seal *seal, struct page *from,
		      struct page *to)
{
	put_unaligned_le64(atomic64_inc_return(&cipher->encryptions), seal->nonce);
	put_unaligned_le32(get_random_u32(), seal->nonce + sizeof(u64));
	return run_gcm(cipher, true, seal, from, to);
}

bool fr_cipher_verify(struct fr_cipher *cipher, struct fr_seal *seal, struct page *page)
{
	return !run_gcm(cipher, false, seal, page, NULL);
}

bool fr_cipher_decrypt(struct fr_cipher *cipher, struct fr_seal *seal, struct page *page)
{
	if (!run_gcm(cipher, false, seal, page, page))
		return true;
	/* The page may have been decrypted before its tag was compared. */
	clear_highpage(page);
	return false;
}

size_t fr_cipher_bytes(const struct fr_cipher *cipher)
{
	size_t workspace = sizeof(struct fr_workspace) + sizeof(struct aead_request) +
			   crypto_aead_reqsize(cipher->aead) + PAGE_SIZE;

	return struct_size(cipher, pages, cipher->nr_pages) + cipher->nr_pages * PAGE_SIZE +
	       num_possible_cpus() * workspace;
}

static int make_key(struct fr_cipher *cipher)
{
	/* An accelerator's driver may allocate for each request, and so fail when memory is short. */
	struct crypto_aead *aead = crypto_alloc_aead(
		"gcm(aes)", 0, CRYPTO_ALG_ALLOCATES_MEMORY | CRYPTO_ALG_KERN_DRIVER_ONLY);
	u8 key[AES_KEYSIZE_256];
	int err;

	if (IS_ERR(aead))
		return PTR_ERR(aead) == -ENOENT ? -ELIBACC : PTR_ERR(aead);
	cipher->aead = aead;
	err = get_random_bytes_wait(key, sizeof(key)) ?: crypto_aead_setkey(aead, key, sizeof(key));
	memzero_explicit(key, sizeof(key));
	return err ?: crypto_aead_setauthsize(aead, sizeof_field(struct fr_seal, tag));
}

static int reserve(struct fr_cipher *cipher)
{
	int cpu;

	cipher->workspaces = alloc_percpu(struct fr_workspace);
	if (!cipher->workspaces)
		return -ENOMEM;
	for_each_possible_cpu(cpu) {
		struct fr_workspace *workspace = per_cpu_ptr(cipher->workspaces, cpu);

		mutex_init(&workspace->lock);
		workspace->request = aead_request_alloc(cipher->aead, GFP_KERNEL);
		workspace->discard = alloc_page(GFP_KERNEL);
		if (!workspace->request || !workspace->discard)
			return -ENOMEM;
	}
	for (unsigned int i = 0; i < cipher->nr_pages; i++) {
		cipher->pages[i] = alloc_page(GFP_KERNEL | __GFP_ZERO);
		if (!cipher->pages[i])
			return -ENOMEM;
	}
	return 0;
}

struct fr_cipher *fr_cipher_create(void)
{
	unsigned int nr = clamp(num_online_cpus(), MIN_WRITES, MAX_WRITES) * FARMEM_IO_MAX_PAGES;
	struct fr_cipher *cipher = kvzalloc(struct_size(cipher, pages, nr), GFP_KERNEL);
	int err;

	if (!cipher)
		return ERR_PTR(-ENOMEM);
	cipher->nr_pages = nr;
	mutex_init(&cipher->turn);
	init_waitqueue_head(&cipher->returned);
	err = make_key(cipher) ?: reserve(cipher);
	if (!err)
		return cipher;
	fr_cipher_destroy(cipher);
	return ERR_PTR(err);
}

static void free_workspaces(struct fr_workspace __percpu *workspaces)
{
	int cpu;

	for_each_possible_cpu(cpu) {
		struct fr_workspace *workspace = per_cpu_ptr(workspaces, cpu);

		aead_request_free(workspace->request);
		if (workspace->discard)
			__free_page(workspace->discard);
	}
	free_percpu(workspaces);
}

/* Does nothing to NULL. */
void fr_cipher_destroy(struct fr_cipher *cipher)
{
	if (!cipher)
		return;
	for (unsigned int i = 0; i < cipher->nr_pages && cipher->pages[i]; i++)
		__free_page(cipher->pages[i]);
	if (cipher->workspaces)
		free_workspaces(cipher->workspaces);
	crypto_free_aead(cipher->aead);
	kvfree(cipher);
}
