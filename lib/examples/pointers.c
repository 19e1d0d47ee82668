// SPDX-License-Identifier: MIT
/* 40 MiB of objects in 4 MiB of memory, behind far pointers. */
#include <err.h>
#include <libfarmem/objects.h>
#include <stdio.h>

#define COUNT 10000

struct document {
	long number;
	char text[4088];
};

static struct farmem_ptr documents[COUNT];

int main(void)
{
	struct farmem_options options = { .size = sizeof(options), .local_bytes = 4 << 20 };
	struct farmem_heap *heap = farmem_open(&options);
	struct farmem_thread *thread = heap ? farmem_attach(heap) : NULL;
	const struct document *found;

	if (!thread)
		errx(1, "%s", farmem_error());
	for (long i = 0; i < COUNT; i++) {
		struct document *document;

		if (farmem_new(thread, &documents[i], sizeof(*document), 0))
			errx(1, "%s", farmem_error());
		farmem_enter(thread);
		document = farmem_deref(thread, &documents[i], FARMEM_WRITE);
		if (!document)
			errx(1, "%s", farmem_error());
		document->number = i;
		snprintf(document->text, sizeof(document->text), "this is document %ld", i);
		farmem_leave(thread);
	}

	printf("document 42 is %s\n", farmem_is_local(&documents[42]) ? "local" : "far");
	farmem_enter(thread);
	found = farmem_deref(thread, &documents[42], FARMEM_READ);
	if (!found)
		errx(1, "%s", farmem_error());
	puts(found->text);
	farmem_leave(thread);

	farmem_detach(thread);
	farmem_close(heap);
	return 0;
}
