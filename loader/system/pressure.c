// SPDX-License-Identifier: GPL-2.0
#include "loader/system/pressure.h"

#include <errno.h>
#include <string.h>
#include <strings.h>

#include "loader/base/report.h"
#include "loader/base/text.h"
#include "loader/system/control.h"

#define PPM_PER_PERCENT 10000
#define MIN_PPM 10

const char *pressure_parse(const char *text, unsigned int *ppm)
{
	const uint64_t per_ppm = MILLION / PPM_PER_PERCENT;
	uint64_t millionths;
	const char *end = parse_millionths(text, &millionths);

	*ppm = 0;
	if (!strcasecmp(text, "off"))
		return NULL;
	if (!end || (*end && strcmp(end + strspn(end, " "), "%") != 0))
		return "write a percentage with a point, such as 0.1%, or off";
	if (millionths < MIN_PPM * per_ppm || millionths > FARMEM_MAX_PRESSURE_PPM * per_ppm)
		return "give from 0.001% to 50%, or off";
	if (millionths % per_ppm)
		return "give at most four decimal places";
	*ppm = millionths / per_ppm;
	return NULL;
}

char *pressure_text(unsigned int ppm)
{
	return ppm ? format_text("%g%%", (double)ppm / PPM_PER_PERCENT) : format_text("off");
}

json_t *pressure_percent(unsigned int ppm)
{
	return json_real((double)ppm / PPM_PER_PERCENT);
}

int pressure_check(const struct cgroup *cgroup)
{
	char line[128];

	if (!read_line(cgroup->fd, "memory.pressure", line, sizeof(line)))
		return 0;
	if (errno == ENOENT && !faccessat(cgroup->fd, "cgroup.pressure", F_OK, 0))
		return fail(
			"Linux does not measure the stalls of %s; write 1 to %s/cgroup.pressure",
			cgroup->name, cgroup->path);
	return fail("Linux does not measure the stalls of %s; boot with psi=1, and without "
		    "cgroup_disable=pressure",
		    cgroup->name);
}

void pressure_describe(const struct farmem_status *status, json_t *object)
{
	const struct farmem_role *controller = &status->controller;
	bool ejected = *controller->ejected_name;

	if (control_is_version_1())
		return;
	json_object_set_new(object, "pressure_percent", pressure_percent(status->pressure_ppm));
	json_object_set_new(object, "pressure_target_percent",
			    status->pressure_target_ppm ?
				    pressure_percent(status->pressure_target_ppm) :
				    json_null());
	set_text_or_null(object, "controller", *controller->name ? controller->name : NULL);
	set_text_or_null(object, "ejected_controller", ejected ? controller->ejected_name : NULL);
	set_text_or_null(object, "ejected_controller_reason",
			 ejected ? controller->ejected_reason : NULL);
	if (status->chosen_budget_bytes < status->budget_bytes)
		set_number(object, "budget_bytes", status->chosen_budget_bytes);
}
