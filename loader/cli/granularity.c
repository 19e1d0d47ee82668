// SPDX-License-Identifier: GPL-2.0
#include "loader/cli/granularity.h"

#include <string.h>
#include <strings.h>

#include "common/size.h"
#include "loader/base/report.h"

static const char *const names[FARMEM_NR_GRANULARITIES] = {
	[FARMEM_GRANULARITY_AUTO] = "auto",
	[FARMEM_GRANULARITY_4K] = "4K",
	[FARMEM_GRANULARITY_2M] = "2M",
};

const char *granularity_name(enum farmem_granularity granularity)
{
	return names[granularity];
}

static bool is_size(const char *text, uint64_t bytes)
{
	struct size size;

	return !size_parse(text, &size) && size.kind == SIZE_BYTES && size.value == bytes;
}

/* The configuration allows them around the equals sign. */
static const char *skip_blanks(const char *text)
{
	return text + strspn(text, " \t");
}

int granularity_parse(const char *setting, enum farmem_granularity *granularity)
{
	const char *value;

	if (strncasecmp(setting, GRANULARITY_KEY, strlen(GRANULARITY_KEY)) != 0)
		return 0;
	value = skip_blanks(setting + strlen(GRANULARITY_KEY));
	if (*value != '=')
		return 0;
	value = skip_blanks(value + 1);
	if (!strcasecmp(value, names[FARMEM_GRANULARITY_AUTO]))
		*granularity = FARMEM_GRANULARITY_AUTO;
	else if (is_size(value, 4 << 10))
		*granularity = FARMEM_GRANULARITY_4K;
	else if (is_size(value, 2 << 20))
		*granularity = FARMEM_GRANULARITY_2M;
	else
		return fail_usage("bad " GRANULARITY_KEY " '%s'; choose from: auto, 4K, 2M", value);
	return 1;
}
