// SPDX-License-Identifier: MIT
/*
 * A table that is to stay local while a long log streams past it. Try it with
 * `farmemctl run --local 16M -- hints`. It runs anywhere else too.
 */
#include <err.h>
#include <libfarmem/hints.h>
#include <stdio.h>

#define LOG_LENGTH (16 << 20)
#define TABLE_LENGTH (1 << 20)

static unsigned int records[LOG_LENGTH], table[TABLE_LENGTH];

int main(void)
{
	if (farmem_advise(table, sizeof(table), FARMEM_ADVISE_KEEP) ||
	    farmem_advise(records, sizeof(records), FARMEM_ADVISE_STREAM))
		warnx("%s", farmem_error());

	for (unsigned int i = 0; i < LOG_LENGTH; i++)
		records[i] = i * 2654435761U;
	for (unsigned int i = 0; i < LOG_LENGTH; i++)
		table[records[i] % TABLE_LENGTH]++;
	printf("0 came up %u times\n", table[0]);
	return 0;
}
