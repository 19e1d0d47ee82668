/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/* A key file is 32 to 4096 random bytes, readable by its owner alone. */
#ifndef FARMEM_KEYFILE_H
#define FARMEM_KEYFILE_H

#include <stddef.h>

#define KEYFILE_MIN_BYTES 32
#define KEYFILE_MAX_BYTES 4096
#define KEYFILE_ERROR_LEN 512

/* Every byte of the file counts, a final newline too. */
struct keyfile {
	size_t size;
	unsigned char bytes[KEYFILE_MAX_BYTES];
};

/* Returns 0, or -1 with a line in @error that names the file, the cause and the remedy. */
int keyfile_read(const char *path, struct keyfile *key, char error[KEYFILE_ERROR_LEN]);
void keyfile_wipe(struct keyfile *key);

#endif
