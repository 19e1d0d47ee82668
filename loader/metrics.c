// SPDX-License-Identifier: GPL-2.0
#include <string.h>

#include "backend.h"
#include "commands.h"
#include "control.h"
#include "figures.h"
#include "report.h"
#include "status.h"
#include "text.h"

/* Attachments or backends. */
struct subject {
	const char *prefix;
	const char *label;
	const char *name_key;
	const json_t *objects;
};

static void print_family(const struct subject *subject, const char *name, const char *type,
			 const char *help)
{
	printf("# TYPE %s%s %s\n# HELP %s%s %s\n", subject->prefix, name, type, subject->prefix,
	       name, help);
}

static void print_label(const char *before, const char *label, const char *value)
{
	printf("%s%s=\"", before, label);
	text_print(stdout, value, TEXT_LABEL);
	putchar('"');
}

/* Leaves the braces open for more labels. */
static void begin_sample(const struct subject *subject, const json_t *object, const char *name,
			 const char *suffix)
{
	printf("%s%s%s", subject->prefix, name, suffix);
	print_label("{", subject->label, get_text(object, subject->name_key));
}

static void print_figure(const struct subject *subject, const struct figure *figure)
{
	/* Times are in seconds here. */
	bool is_ms = ends_with(figure->key, "_ms");
	int len = (int)(strlen(figure->key) - (is_ms ? strlen("ms") : 0));
	char *name __free = format_text("%.*s%s", len, figure->key, is_ms ? "seconds" : "");
	json_t *object;
	size_t i;

	/* OpenMetrics types a counter without its _total and node_exporter with it: tell neither. */
	if (figure->is_counter)
		printf("# HELP %s%s_total %s\n", subject->prefix, name, figure->meaning);
	else
		print_family(subject, name, "gauge", figure->meaning);
	json_array_foreach(subject->objects, i, object) {
		unsigned long long value = get_number(object, figure->key);

		begin_sample(subject, object, name, figure->is_counter ? "_total" : "");
		if (json_is_null(json_object_get(object, figure->key)))
			puts("} +Inf");
		else if (is_ms)
			printf("} %llu.%03llu\n", value / 1000, value % 1000);
		else
			printf("} %llu\n", value);
	}
}

/* A gauge that is always 1, since node_exporter does not know the type info. */
static void print_names(const struct subject *subject, const char *name, const char *help,
			const char *first, const char *second)
{
	json_t *object;
	size_t i;

	print_family(subject, name, "gauge", help);
	json_array_foreach(subject->objects, i, object) {
		begin_sample(subject, object, name, "");
		print_label(",", first, get_text(object, first));
		print_label(",", second, get_text(object, second));
		puts("} 1");
	}
}

static void print_latency(const struct subject *backends)
{
	static const char name[] = "read_latency_seconds";
	json_t *backend, *count;
	size_t i, bucket;

	print_family(backends, name, "histogram", "a sample of the demand reads");
	json_array_foreach(backends->objects, i, backend) {
		const json_t *buckets = json_object_get(backend, "read_latency_buckets");
		long long total = 0;

		json_array_foreach(buckets, bucket, count) {
			total += json_integer_value(count);
			begin_sample(backends, backend, name, "_bucket");
			if (bucket + 1 < json_array_size(buckets))
				printf(",le=\"%.7g\"} %lld\n", (double)(1 << bucket) / 1e6, total);
			else
				printf(",le=\"+Inf\"} %lld\n", total);
		}
		begin_sample(backends, backend, name, "_count");
		printf("} %lld\n", total);
		begin_sample(backends, backend, name, "_sum");
		printf("} %.9f\n", (double)get_number(backend, "read_latency_sum_ns") / 1e9);
	}
}

static void print_metrics(const json_t *all)
{
	static const struct figure working_set = {
		.key = "working_set_bytes",
		.meaning = "the estimate of the working set",
	};
	const struct subject attachments = { "farmem_", "cgroup", "cgroup",
					     json_object_get(all, "attachments") };
	const struct subject backends = { "farmem_backend_", "backend", "name",
					  json_object_get(all, "backends") };
	const struct figure *figure;

	print_names(&attachments, "attachment_info", "an attachment's policy and backend", "policy",
		    "backend");
	for (figure = attachment_figures; figure->key; figure++)
		print_figure(&attachments, figure);
	print_figure(&attachments, &working_set);

	print_names(&backends, "info", "a backend's spec and health", "spec", "health");
	for (figure = backend_figures; figure->key; figure++)
		print_figure(&backends, figure);
	print_latency(&backends);
	puts("# EOF");
}

int metrics_command(const struct args *args __unused)
{
	json_t *attachments = json_array();

	for_each_attachment(status)
		json_array_append_new(attachments, status_summarize(&status));
	return report(json_pack("{so,so}", "attachments", attachments, "backends",
				backend_describe_all()),
		      print_metrics);
}
