// SPDX-License-Identifier: GPL-2.0
/* Finding a unit's section, under whichever of the unit's names it was written. */
#include <string.h>

#include "loader/base/report.h"
#include "loader/base/text.h"
#include "loader/config/config.h"
#include "loader/system/unit.h"

json_t *unit_section(const json_t *config, const char *name)
{
	char *wanted __free = unit_resolve(name);
	json_t *section;
	size_t i;

	json_array_foreach(config, i, section) {
		char *real __free = unit_resolve(get_text(section, "name"));

		if (section_is_attach(section) && !strcmp(real, wanted))
			return section;
	}
	return NULL;
}

json_t *unit_governing_section(const json_t *config, const char *name)
{
	char *template __free = unit_template(name);

	return unit_section(config, name) ?: unit_section(config, template);
}
