// SPDX-License-Identifier: GPL-2.0
#include <linux/lz4.h>
#include <linux/lzo.h>
#include <linux/sw842.h>
#include <linux/zlib.h>
#include <linux/zstd.h>

#include "backends/zram.h"
#include "uapi/farmem.h"

#ifdef CONFIG_ZRAM_DEF_COMP
#define DEFAULT_COMPRESSOR CONFIG_ZRAM_DEF_COMP
#else
#define DEFAULT_COMPRESSOR "lzo-rle"
#endif

/* A window of one page, and no header. */
#define DEFLATE_WINDOW_BITS (-PAGE_SHIFT)

static size_t lzo_compress(void *context, int level, const void *page, void *buffer)
{
	size_t size = FARMEM_COMPRESS_BUFFER;

	return lzo1x_1_compress(page, PAGE_SIZE, buffer, &size, context) == LZO_E_OK ? size : 0;
}

static size_t lzo_rle_compress(void *context, int level, const void *page, void *buffer)
{
	size_t size = FARMEM_COMPRESS_BUFFER;

	return lzorle1x_1_compress(page, PAGE_SIZE, buffer, &size, context) == LZO_E_OK ? size : 0;
}

static bool lzo_decompress(void *context, const void *data, size_t size, void *page)
{
	size_t out = PAGE_SIZE;

	return lzo1x_decompress_safe(data, size, page, &out) == LZO_E_OK && out == PAGE_SIZE;
}

static const struct farmem_compressor lzo = {
	.compressing = { .bytes = LZO1X_1_MEM_COMPRESS },
	.compress = lzo_compress,
	.decompress = lzo_decompress,
};

static const struct farmem_compressor lzo_rle = {
	.compressing = { .bytes = LZO1X_1_MEM_COMPRESS },
	.compress = lzo_rle_compress,
	.decompress = lzo_decompress,
};

static size_t lz4_compress(void *context, int level, const void *page, void *buffer)
{
	return LZ4_compress_fast(page, buffer, PAGE_SIZE, FARMEM_COMPRESS_BUFFER, level, context);
}

static bool lz4_decompress(void *context, const void *data, size_t size, void *page)
{
	return LZ4_decompress_safe(data, page, size, PAGE_SIZE) == PAGE_SIZE;
}

static const struct farmem_compressor lz4 = {
	.compressing = { .bytes = LZ4_MEM_COMPRESS },
	.compress = lz4_compress,
	.decompress = lz4_decompress,
};

static size_t lz4hc_compress(void *context, int level, const void *page, void *buffer)
{
	return LZ4_compress_HC(page, buffer, PAGE_SIZE, FARMEM_COMPRESS_BUFFER, level, context);
}

static const struct farmem_compressor lz4hc = {
	.compressing = { .bytes = LZ4HC_MEM_COMPRESS },
	.compress = lz4hc_compress,
	.decompress = lz4_decompress,
};

static size_t zstd_compressing_size(int level)
{
	zstd_parameters parameters = zstd_get_params(level, PAGE_SIZE);

	return zstd_cctx_workspace_bound(&parameters.cParams);
}

static void *zstd_compressing_init(void *memory, size_t size, int level)
{
	return zstd_init_cctx(memory, size);
}

static size_t zstd_decompressing_size(int level)
{
	return zstd_dctx_workspace_bound();
}

static void *zstd_decompressing_init(void *memory, size_t size, int level)
{
	return zstd_init_dctx(memory, size);
}

static size_t zstd_compress(void *context, int level, const void *page, void *buffer)
{
	zstd_parameters parameters = zstd_get_params(level, PAGE_SIZE);
	size_t size = zstd_compress_cctx(context, buffer, FARMEM_COMPRESS_BUFFER, page, PAGE_SIZE,
					 &parameters);

	return zstd_is_error(size) ? 0 : size;
}

static bool zstd_decompress(void *context, const void *data, size_t size, void *page)
{
	return zstd_decompress_dctx(context, page, PAGE_SIZE, data, size) == PAGE_SIZE;
}

static const struct farmem_compressor zstd = {
	.compressing = { .size = zstd_compressing_size, .init = zstd_compressing_init },
	.decompressing = { .size = zstd_decompressing_size, .init = zstd_decompressing_init },
	.compress = zstd_compress,
	.decompress = zstd_decompress,
};

/* In both directions the context is a z_stream, with zlib's own workspace behind it. */
static size_t deflate_size(int level)
{
	return sizeof(z_stream) + zlib_deflate_workspacesize(DEFLATE_WINDOW_BITS, DEF_MEM_LEVEL);
}

static void *deflate_init(void *memory, size_t size, int level)
{
	z_stream *stream = memory;

	stream->workspace = stream + 1;
	if (zlib_deflateInit2(stream, level, Z_DEFLATED, DEFLATE_WINDOW_BITS, DEF_MEM_LEVEL,
			      Z_DEFAULT_STRATEGY) != Z_OK)
		return NULL;
	return stream;
}

static size_t inflate_size(int level)
{
	return sizeof(z_stream) + zlib_inflate_workspacesize();
}

static void *inflate_init(void *memory, size_t size, int level)
{
	z_stream *stream = memory;

	stream->workspace = stream + 1;
	return zlib_inflateInit2(stream, DEFLATE_WINDOW_BITS) == Z_OK ? stream : NULL;
}

static void aim_stream(z_stream *stream, const void *in, size_t in_size, void *out, size_t out_size)
{
	stream->next_in = in;
	stream->avail_in = in_size;
	stream->next_out = out;
	stream->avail_out = out_size;
}

static size_t deflate_compress(void *context, int level, const void *page, void *buffer)
{
	z_stream *stream = context;

	if (zlib_deflateReset(stream) != Z_OK)
		return 0;
	aim_stream(stream, page, PAGE_SIZE, buffer, FARMEM_COMPRESS_BUFFER);
	if (zlib_deflate(stream, Z_FINISH) != Z_STREAM_END)
		return 0;
	/* Without a header, this zlib may want to read one byte past the data. */
	*stream->next_out = 0;
	return stream->total_out + 1;
}

static bool deflate_decompress(void *context, const void *data, size_t size, void *page)
{
	z_stream *stream = context;

	if (zlib_inflateReset(stream) != Z_OK)
		return false;
	aim_stream(stream, data, size, page, PAGE_SIZE);
	return zlib_inflate(stream, Z_SYNC_FLUSH) == Z_STREAM_END && !stream->avail_out;
}

static const struct farmem_compressor deflate = {
	.compressing = { .size = deflate_size, .init = deflate_init },
	.decompressing = { .size = inflate_size, .init = inflate_init },
	.compress = deflate_compress,
	.decompress = deflate_decompress,
};

static size_t ibm842_compress(void *context, int level, const void *page, void *buffer)
{
	unsigned int size = FARMEM_COMPRESS_BUFFER;

	return sw842_compress(page, PAGE_SIZE, buffer, &size, context) ? 0 : size;
}

static bool ibm842_decompress(void *context, const void *data, size_t size, void *page)
{
	unsigned int out = PAGE_SIZE;

	return !sw842_decompress(data, size, page, &out) && out == PAGE_SIZE;
}

static const struct farmem_compressor ibm842 = {
	.compressing = { .bytes = SW842_MEM_COMPRESS },
	.compress = ibm842_compress,
	.decompress = ibm842_decompress,
};

/* If the kernel lacks a compressor's libraries, the compiler drops its entry and its calls. */
#define CHOICE(id, name, usual_level, highest_level, compressing, decompressing) \
	{ name, usual_level, highest_level,                                      \
	  PTR_IF(IS_ENABLED(CONFIG_##compressing) && IS_ENABLED(CONFIG_##decompressing), &id) },

static const struct choice {
	const char *name;
	int usual_level, highest_level;
	const struct farmem_compressor *compressor;
} choices[] = { FARMEM_COMPRESSORS(CHOICE) };

const struct farmem_compressor *farmem_compressor_find(char *name, size_t size, int *level)
{
	if (!*name)
		strscpy(name, DEFAULT_COMPRESSOR, size);
	for (const struct choice *choice = choices; choice < choices + ARRAY_SIZE(choices);
	     choice++) {
		if (!choice->compressor || strcmp(choice->name, name))
			continue;
		if (*level < 0 || *level > choice->highest_level)
			return ERR_PTR(-EDOM);
		*level = *level ?: choice->usual_level;
		return choice->compressor;
	}
	return ERR_PTR(-ENOENT);
}
