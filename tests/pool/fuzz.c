// SPDX-License-Identifier: GPL-2.0
/* libFuzzer's way into farmemd's parsers. */
#include <stdint.h>

#include "properties.h"

int LLVMFuzzerTestOneInput(const uint8_t *bytes, size_t size);

int LLVMFuzzerTestOneInput(const uint8_t *bytes, size_t size)
{
	check_message(bytes, size, false);
	check_message(bytes, size, true);
	check_address(bytes, size);
	return 0;
}
