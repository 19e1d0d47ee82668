// SPDX-License-Identifier: GPL-2.0
/*
 * The survey command. The module tracks the services for as long as our descriptor is open, so
 * nothing is left to undo however we end. The estimates are the controller's own forecast.
 */
#include <errno.h>
#include <search.h>
#include <signal.h>
#include <string.h>
#include <sys/param.h>

#include "bpf/forecast.h"
#include "loader/backends/backend.h"
#include "loader/base/lock.h"
#include "loader/base/report.h"
#include "loader/base/table.h"
#include "loader/base/text.h"
#include "loader/cli/commands.h"
#include "loader/system/control.h"
#include "loader/system/host.h"
#include "loader/system/pressure.h"

#define OBSERVER 0
/* Nothing is to fade within a survey. */
#define MEMORY_MS 100000000
/* The table leaves out a service that holds less. */
#define SMALL_BYTES (1 << 20)

static const unsigned int targets_ppm[] = { 100, 1000, 10000 };

struct service {
	uint64_t id;
	char *path;
	bool attached;
	unsigned int round; /* the last in which it was seen */
	struct farmem_service figures;
	struct farmem_memory memory[FARMEM_NR_KINDS];
	struct farmem_forecast forecast;
};

struct survey {
	const char *within;
	void *services; /* a tree, by id */
	unsigned int round;
	json_t *rows;
};

static int compare_ids(const void *one, const void *other)
{
	uint64_t a = ((const struct service *)one)->id, b = ((const struct service *)other)->id;

	return (a > b) - (a < b);
}

static void free_service(void *service)
{
	free(((struct service *)service)->path);
	free(service);
}

static bool is_within(const char *path, const char *root)
{
	size_t len = strlen(root);

	return len == 1 || (!strncmp(path, root, len) && (!path[len] || path[len] == '/'));
}

static struct service *find_service(struct survey *survey, const struct farmem_service_info *info)
{
	struct service *new = allocated(calloc(1, sizeof(*new))), *found;

	new->id = info->service.cgroup_id;
	found = *(struct service **)allocated(tsearch(new, &survey->services, compare_ids));
	if (found == new)
		new->path = format_text("%s", info->path);
	else
		free(new);
	return found;
}

static void take_in(struct survey *survey, uint64_t attachment_id)
{
	for_each_service(info, attachment_id) {
		struct service *service;

		if (!is_within(info.path, survey->within))
			continue;
		service = find_service(survey, &info);
		/* An attach or a detach has started the module's counts over. */
		if (service->attached != (attachment_id != OBSERVER) ||
		    service->round + 1 != survey->round)
			service->forecast = (struct farmem_forecast){ 0 };
		service->attached = attachment_id != OBSERVER;
		service->round = survey->round;
		service->figures = info.service;
		memcpy(service->memory, info.memory, sizeof(service->memory));
		for (int kind = 0; kind < FARMEM_NR_KINDS; kind++)
			farmem_curve_update(&service->forecast.curves[kind], &info.memory[kind],
					    MEMORY_MS);
	}
}

/* A signal that asks us to stop ends it early, with what has been seen so far. */
static void watch(struct survey *survey, unsigned int seconds)
{
	const struct timespec pause = { .tv_sec = 1 };
	uint64_t deadline = now_ms() + seconds * 1000ULL;
	sigset_t signals;
	bool stopped;

	block_stop_signals(&signals);
	progress_begin("Watching; Ctrl-C ends it early", NULL, NULL);
	do {
		stopped = sigtimedwait(&signals, NULL, &pause) > 0;
		survey->round++;
		take_in(survey, OBSERVER);
		for_each_attachment(status)
			take_in(survey, status.cgroup_id);
	} while (!stopped && now_ms() < deadline);
	progress_end();
}

static uint64_t pages_away(const struct farmem_memory *memory)
{
	uint64_t pages = 0;

	for (int i = 0; i < FARMEM_AGE_BUCKETS; i++)
		pages += memory->pages[i];
	return pages - MIN(pages, memory->local);
}

static uint64_t all_pages_away(const struct service *service)
{
	uint64_t pages = 0;

	for (int kind = 0; kind < FARMEM_NR_KINDS; kind++)
		pages += pages_away(&service->memory[kind]);
	return pages;
}

static json_t *estimate(struct service *service, unsigned int ppm)
{
	struct farmem_curve *curves = service->forecast.curves;
	double most = (double)(service->figures.unprotected + all_pages_away(service));
	double far = 0, saved = 0, share;
	json_t *object = json_object();

	for (int kind = 0; kind < FARMEM_NR_KINDS; kind++)
		curves[kind].miss_ns = farmem_expected_miss_ns(&service->memory[kind]);
	farmem_plan(&service->forecast, ppm * 1000ULL * FARMEM_AIM_PERCENT / 100);
	for (int kind = 0; kind < FARMEM_NR_KINDS; kind++) {
		far += (double)curves[kind].far;
		saved += (double)(curves[kind].far * curves[kind].gain_permille) / 1000;
	}
	share = far > most ? most / far : 1;
	json_object_set_new(object, "pressure_percent", pressure_percent(ppm));
	set_number(object, "saved_bytes", (uint64_t)(saved * share) * PAGE_BYTES);
	set_number(object, "cache_bytes",
		   (uint64_t)((double)curves[FARMEM_KIND_CACHE].far * share) * PAGE_BYTES);
	return object;
}

/* The largest first. */
static void add_row(const void *node, VISIT visit, void *context)
{
	struct service *service = *(struct service *const *)node;
	uint64_t bytes = (service->figures.usage + all_pages_away(service)) * PAGE_BYTES;
	struct survey *survey = context;
	json_t *row, *estimates;
	size_t place = 0;

	if ((visit != postorder && visit != leaf) || service->round != survey->round ||
	    bytes < SMALL_BYTES)
		return;
	row = json_object();
	estimates = json_array();
	for (size_t i = 0; i < ARRAY_SIZE(targets_ppm); i++)
		json_array_append_new(estimates, estimate(service, targets_ppm[i]));
	set_text(row, "cgroup", service->path);
	set_number(row, "memory_bytes", bytes);
	json_object_set_new(row, "attached", json_boolean(service->attached));
	json_object_set_new(row, "estimates", estimates);
	while (get_number(json_array_get(survey->rows, place), "memory_bytes") >= bytes)
		place++;
	json_array_insert_new(survey->rows, place, row);
}

static void print_survey(const json_t *services)
{
	static const struct column columns[] = {
		{ "CGROUP", "cgroup" },	  { "MEMORY", "memory_bytes" }, { "AT 0.01%", "0_bytes" },
		{ "AT 0.1%", "1_bytes" }, { "AT 1%", "2_bytes" },	{ 0 },
	};
	json_auto_t *rows = json_deep_copy(services);
	json_auto_t *total = json_pack("{ss}", "cgroup", "total");
	json_t *row, *estimate;
	size_t i, target;

	json_array_foreach(rows, i, row) {
		json_array_foreach(json_object_get(row, "estimates"), target, estimate)
			set_number(row, columns[2 + target].key,
				   get_number(estimate, "saved_bytes"));
		for (const struct column *column = columns + 1; column->key; column++)
			set_number(total, column->key,
				   get_number(total, column->key) + get_number(row, column->key));
	}
	if (json_array_size(rows) > 1)
		json_array_append(rows, total);
	table_print(columns, rows, "No service holds a MiB or more.");
	if (json_array_size(rows))
		puts("\nEach AT is the RAM that 'farmemctl attach CGROUP --pressure' would save there.");
}

static int explain_start(const struct cgroup *cgroup, int err)
{
	if (err == -EBUSY)
		return fail("another survey is running; wait for it, or end it");
	if (err == -EOPNOTSUPP)
		return fail("%s has no memory controller of its own; survey a cgroup that has",
			    cgroup->name);
	return fail("cannot survey %s: %s", cgroup->name, strerror(-err));
}

/* The default backend need not exist, as the module can compress a few pages without it. */
static int start(const struct cgroup *cgroup, const char *backend)
{
	struct farmem_survey_request request = { .cgroup_fd = cgroup->fd };
	struct farmem_backend_info info;
	int err;

	if (backend && strchr(backend, ','))
		return fail_usage("bad --backend '%s'; name the first tier alone", backend);
	if (control_load())
		return -1;
	if (control_is_version_1())
		return control_fail_too_old("surveys");
	if (!backend_find(backend ?: DEFAULT_BACKEND, &info))
		memcpy(request.backend, info.name, sizeof(request.backend));
	else if (backend && strcmp(backend, DEFAULT_BACKEND) != 0)
		return -1;
	err = control_call(FARMEM_IOC_SURVEY, &request);
	return err ? explain_start(cgroup, err) : 0;
}

static int survey_cgroup(const struct cgroup *cgroup, const struct args *args)
{
	struct survey survey = { .within = cgroup->name };

	if (start(cgroup, args->backend))
		return -1;
	lock_release();
	watch(&survey, args->seconds);
	control_close();
	survey.rows = json_array();
	twalk_r(survey.services, add_row, &survey);
	tdestroy(survey.services, free_service);
	return lock_take() ?: report(survey.rows, print_survey);
}

int survey_command(const struct args *args)
{
	char release[FARMEM_NAME_LEN];
	bool was_loaded = control_release(release);
	struct cgroup cgroup;
	int err;

	if (host_check_kernel() || cgroup_check_root() ||
	    cgroup_open(args->words[0] ?: cgroup_root(), &cgroup))
		return -1;
	err = survey_cgroup(&cgroup, args);
	cgroup_close(&cgroup);
	control_close();
	if (!was_loaded)
		control_unload();
	return err;
}
