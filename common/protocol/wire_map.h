/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/* The requests and replies of the ordered map; docs/protocol.md has the rules. */
#ifndef FARMEM_WIRE_MAP_H
#define FARMEM_WIRE_MAP_H

#include <linux/types.h>

#define WIRE_MAP_NAME "farmem.map"
#define WIRE_MAP_MAX_KEY 1024
#define WIRE_MAP_MAX_BOUND (WIRE_MAP_MAX_KEY + 1) /* the least that is above a longest key */
#define WIRE_MAP_MAX_VALUE (33U << 10)
#define WIRE_MAP_MAX_LISTED 2048

enum wire_map_code {
	WIRE_MAP_GET = 0,
	WIRE_MAP_PUT = 1,
	WIRE_MAP_DELETE = 2,
	WIRE_MAP_RANGE = 3,
};

/* The key and the value follow. */
struct wire_map_entry {
	__le16 key_size;
	__le16 value_size;
};

#define WIRE_MAP_BOUNDED 1U /* without this, there is no upper bound */
#define WIRE_MAP_REVERSE 2U

/* The two bounds follow. */
struct wire_map_range {
	__le16 from_size;
	__le16 to_size;
	__le16 limit;
	__le16 flags;
};

#endif
