/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Encryption of a pool's pages, with AES-256-GCM under a random key that is never stored or sent.
 *
 * A server gets only the ciphertext, which is as long as the page. The nonce and the tag stay here,
 * as the slot's seal, and each write replaces them. So the only bytes that a slot accepts are those
 * of its latest write: not altered ones, nor an older write's, nor another slot's.
 */
#ifndef FARMEM_POOL_CIPHER_H
#define FARMEM_POOL_CIPHER_H

#include <linux/mm_types.h>

struct fr_cipher;

struct fr_seal {
	u8 nonce[12];
	u8 tag[12];
};

/* Returns an ERR_PTR() on failure: ELIBACC if the kernel has no gcm(aes). */
struct fr_cipher *fr_cipher_create(void);
void fr_cipher_destroy(struct fr_cipher *cipher);
size_t fr_cipher_bytes(const struct fr_cipher *cipher);

/* The rest may sleep, and allocate nothing. */

/* Lends pages for the ciphertext of one write. Waits for earlier writes to give theirs back. */
struct page **fr_cipher_get_pages(struct fr_cipher *cipher, unsigned int nr);
void fr_cipher_put_pages(struct fr_cipher *cipher, struct page **pages, unsigned int nr);

/* Fills in @seal and @to. */
int fr_cipher_encrypt(struct fr_cipher *cipher, struct fr_seal *seal, struct page *from,
		      struct page *to);

/* Both return whether @page matches @seal. The first leaves it as it is. */
bool fr_cipher_verify(struct fr_cipher *cipher, struct fr_seal *seal, struct page *page);
bool fr_cipher_decrypt(struct fr_cipher *cipher, struct fr_seal *seal, struct page *page);

#endif
