// SPDX-License-Identifier: GPL-2.0
/* farmemctl's parsers and arithmetic, under AddressSanitizer. SEED picks other inputs. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>
#include <sys/stat.h>

#include <cmocka.h>
#undef fail

#include "bpf/forecast.h"
#include "common/keyfile.h"
#include "loader/base/report.h"
#include "loader/monitor/ages.h"
#include "loader/policy/policy.h"
#include "loader/system/control.h"
#include "loader/system/pressure.h"
#include "properties.h"

#define MUTATIONS 20000
#define GIB (1ULL << 30)

static void assert_mentions(const char *text, const char *part)
{
	if (!text || !strstr(text, part))
		assert_string_equal(text ?: "(accepted)", part);
}

static void sizes_have_one_meaning(void **state __unused)
{
	static const char *const same[] = { "6G",      "6g",	 "6GB",	 "6GiB",       "6144M",
					    " 6 gib ", "6144Mi", "6.0G", "6442450944B" };
	struct size size;
	uint64_t bytes;

	for (size_t i = 0; i < ARRAY_SIZE(same); i++) {
		assert_null(size_parse_bytes(same[i], &bytes));
		assert_int_equal(bytes, 6 * GIB);
	}
	assert_null(size_parse_bytes("1.5G", &bytes));
	assert_string_equal(size_text(bytes), "1.5 GiB");
	assert_null(size_parse("12.5%", &size));
	assert_int_equal(size_resolve(&size, 8 * GIB), GIB);
	assert_null(size_parse("MAX", &size));
	assert_int_equal(size_resolve(&size, GIB), SIZE_UNLIMITED);
}

static void bad_sizes_say_why(void **state __unused)
{
	static const char *const cases[][2] = {
		{ "6144", "add a unit" },
		{ "0", "more than zero" },
		{ "0G", "more than zero" },
		{ "-1", "negative" },
		{ "1,5G", "comma" },
		{ "8192P", "too large" },
		{ "18446744073709551616B", "too large" },
		{ "999999999999999999999999G", "too many digits" },
		{ "101%", "100%" },
		{ "0.1B", "rounds to zero" },
		{ "6Gb/s", "unit" },
		{ "1e3M", "unit" },
		{ "", "a number" },
		{ "50%", "definite" },
		{ "max", "definite" },
	};
	uint64_t bytes;

	for (size_t i = 0; i < ARRAY_SIZE(cases); i++)
		assert_mentions(size_parse_bytes(cases[i][0], &bytes), cases[i][1]);
}

static void every_pressure_target_reads_back(void **state __unused)
{
	for (unsigned int ppm = 10, read; ppm <= FARMEM_MAX_PRESSURE_PPM; ppm += 1 + ppm / 997) {
		char *text __free = pressure_text(ppm);

		assert_null(pressure_parse(text, &read));
		assert_int_equal(read, ppm);
	}
}

/* Watches for a minute a service whose uses of each age come at a steady rate. */
static void watch_service(struct farmem_curve *curve, struct farmem_memory *memory,
			  const uint64_t *reuses_per_second)
{
	memory->gain_permille = 1000;
	for (int second = 1; second <= 60; second++) {
		memory->counted_ms += 1000;
		for (int i = 0; i < FARMEM_AGE_BUCKETS; i++)
			memory->reuses[i] += reuses_per_second[i];
		farmem_curve_update(curve, memory, 30000);
	}
}

static void the_forecast_spends_stalls_where_misses_are_cheap(void **state __unused)
{
	const uint64_t reuses[FARMEM_AGE_BUCKETS] = { [0] = 100000, [5] = 100 };
	struct farmem_forecast forecast = { 0 };
	struct farmem_curve *mapped = &forecast.curves[FARMEM_KIND_MAPPED];
	struct farmem_curve *cache = &forecast.curves[FARMEM_KIND_CACHE];

	for (struct farmem_curve *curve = mapped; curve <= cache; curve++) {
		struct farmem_memory memory = { .pages = { [0] = 500, [5] = 10000, [9] = 3000 } };

		watch_service(curve, &memory, reuses);
	}
	mapped->miss_ns = 10000;
	cache->miss_ns = 1000000;
	farmem_plan(&forecast, 500000);
	assert_in_range(mapped->far, 3000 + 4000, 3000 + 5000);
	assert_in_range(cache->far, 2700, 3100);
	assert_int_equal(forecast.curves[FARMEM_KIND_TMPFS].far, 0);
}

static void a_plan_grows_with_its_stalls_and_takes_no_busy_page(void **state __unused)
{
	srandom(strtoul(getenv("SEED") ?: "1", NULL, 10));
	for (int trial = 0; trial < 200; trial++) {
		struct farmem_curve curve = { .miss_ns = 2000 + random() % (1 << random() % 27) };
		uint64_t reuses[FARMEM_AGE_BUCKETS], cold = 0, far = 0;
		struct farmem_memory memory = { 0 };

		for (int i = 0; i < FARMEM_AGE_BUCKETS; i++) {
			memory.pages[i] = random() % (1 << random() % 28);
			reuses[i] = random() % (1 << random() % 20);
			cold += i >= FARMEM_FIRST_COLD_BUCKET ? memory.pages[i] : 0;
		}
		watch_service(&curve, &memory, reuses);
		assert_int_equal(farmem_pages_for(&curve, 0), 0);
		for (uint64_t stall_ns = 1000; stall_ns <= 1000000000; stall_ns *= 2) {
			assert_in_range(farmem_pages_for(&curve, stall_ns), far, cold);
			far = farmem_pages_for(&curve, stall_ns);
		}
	}
}

static const char *try_key(size_t size, int step, mode_t mode)
{
	static char error[KEYFILE_ERROR_LEN];
	char path[] = "/tmp/farmem-key-XXXXXX";
	int fd __close = mkstemp(path);
	struct keyfile key;
	int err;

	for (size_t i = 0; i < size; i++)
		assert_int_equal(write(fd, &(char){ i * step }, 1), 1);
	fchmod(fd, mode);
	err = keyfile_read(path, &key, error);
	unlink(path);
	assert_int_equal(key.size, err ? 0 : size);
	return err ? error : NULL;
}

static void key_files_are_checked(void **state __unused)
{
	char error[KEYFILE_ERROR_LEN];
	struct keyfile key;

	assert_null(try_key(KEYFILE_MIN_BYTES, 7, 0600));
	assert_null(try_key(KEYFILE_MAX_BYTES, 7, 0400));
	assert_mentions(try_key(KEYFILE_MIN_BYTES - 1, 7, 0600), "shorter");
	assert_mentions(try_key(KEYFILE_MAX_BYTES + 1, 7, 0600), "longer");
	assert_mentions(try_key(KEYFILE_MIN_BYTES, 0, 0600), "not random");
	assert_mentions(try_key(KEYFILE_MIN_BYTES, 7, 0640), "chmod 600");
	setenv("CREDENTIALS_DIRECTORY", "/tm", 1);
	assert_mentions(try_key(KEYFILE_MIN_BYTES, 7, 0440), "chmod 600");
	setenv("CREDENTIALS_DIRECTORY", "/tmp", 1);
	assert_null(try_key(KEYFILE_MIN_BYTES, 7, 0440));
	assert_mentions(try_key(KEYFILE_MIN_BYTES, 7, 0444), "chmod 600");
	unsetenv("CREDENTIALS_DIRECTORY");
	assert_int_equal(keyfile_read("/tmp", &key, error), -1);
	assert_mentions(error, "not a regular file");
}

static void assert_values(const struct params *params, const char *expected)
{
	json_auto_t *values = params_values(params);
	char *text __free = json_dumps(values, JSON_COMPACT | JSON_SORT_KEYS);

	assert_string_equal(text, expected);
}

static void parameters_change_together_or_not_at_all(void **state __unused)
{
	static const char *const bad[][2] = {
		{ "offset=11", "-10 to 10" },	{ "count=0", "1 to 4294967295" },
		{ "count=1k", "whole number" }, { "wide=9223372036854775808", "whole number" },
		{ "drain=2", "true, false" },	{ "shade=red", "dark_red, dark_blue, light" },
		{ "coun=1", "count" },
	};
	struct settings settings = {
		.items = { "drain=YES", "offset=-10", "count=4294967295", "wide=6000000000",
			   "shade=Light" },
		.nr = 6,
	};
	struct policy policy;

	assert_int_equal(policy_open(TYPED_POLICY, &policy), 0);
	for (size_t i = 0; i < ARRAY_SIZE(bad); i++) {
		settings.items[5] = bad[i][0];
		assert_int_equal(params_apply(&policy.params, &settings, "typed"), -1);
		assert_mentions(failure(), bad[i][1]);
	}
	assert_values(&policy.params, "{\"count\":7,\"drain\":false,\"offset\":-3,\"refuse\":false,"
				      "\"shade\":\"dark_blue\",\"wide\":5000000000}");
	settings.nr = 5;
	assert_int_equal(params_apply(&policy.params, &settings, "typed"), 0);
	assert_values(&policy.params, "{\"count\":4294967295,\"drain\":true,\"offset\":-10,"
				      "\"refuse\":false,\"shade\":\"light\",\"wide\":6000000000}");
	policy_close(&policy);
}

static void a_parameter_that_counts_memory_takes_a_size(void **state __unused)
{
	static const struct {
		const char *policy, *setting, *key;
		long long value;
	} cases[] = {
		{ "build/policies/hotbox.bpf.o", "promote_mib=1.5Gi", "promote_mib", 1536 },
		{ "build/policies/phase.bpf.o", "max_pages=512Mi", "max_pages", 131072 },
		{ "build/policies/chase.bpf.o", "node_bytes=1Ki", "node_bytes", 1024 },
	};

	for (size_t i = 0; i < ARRAY_SIZE(cases); i++) {
		struct settings settings = { .items = { cases[i].setting }, .nr = 1 };
		json_auto_t *values = NULL;
		struct policy policy;

		assert_int_equal(policy_open(cases[i].policy, &policy), 0);
		assert_int_equal(params_apply(&policy.params, &settings, "policy"), 0);
		values = params_values(&policy.params);
		assert_int_equal(json_integer_value(json_object_get(values, cases[i].key)),
				 cases[i].value);
		policy_close(&policy);
	}
}

static void a_module_of_another_version_is_named(void **state __unused)
{
	struct farmem_version version = { FARMEM_CONTROL_VERSION, 1, "9.9.9" };

	assert_int_equal(control_check_version(&version), 0);
	version.control++;
	assert_int_equal(control_check_version(&version), -1);
	assert_mentions(failure(), "module is 9.9.9");
	assert_mentions(failure(), "farmemctl is " FARMEM_RELEASE);
}

/* 100 pages that are always hot, a loop over 1,000 that takes 10 s, and 5,000 left alone. */
static void the_working_set_holds_a_slow_loop(void **state __unused)
{
	struct farmem_ages ages = {
		.local_pages = { 200, 100, 200, 100, 100, [8] = 3000 },
		.far_pages = { [3] = 300, 100, [8] = 2000 },
		.reuses = { [1] = 6000, [4] = 6000, [8] = 6 },
		.window_ms = 60000,
	};

	assert_int_equal(ages_working_set(&ages).bytes, 1100 * PAGE_BYTES);
	assert_int_equal(ages_working_set(&ages).seconds, 16);
	assert_int_equal(ages_reclaimable(&ages, 0), 0);
	assert_int_equal(ages_reclaimable(&ages, 1), 3000 * PAGE_BYTES);
	assert_int_equal(ages_reclaimable(&ages, 150), 3400 * PAGE_BYTES);
	assert_int_equal(ages_reclaimable(&ages, 1e6), 3500 * PAGE_BYTES);
}

static void mutate(struct input *input)
{
	static const char likely[] = "0123456789.,-=:% KMGPiB\\\"<\n";
	char byte = random() % 2 ? likely[random() % (sizeof(likely) - 1)] : (char)random();
	size_t at = random() % (input->size + 1);
	char *place = input->bytes + at;
	/* In long inputs, which are binary, a shift would only spoil the header. */
	long kind = input->size > 256 ? 0 : random() % 3;

	if (kind == 0 && at < input->size) {
		*place = byte;
	} else if (kind == 1 && at < input->size) {
		memmove(place, place + 1, input->size-- - at);
	} else if (kind == 2) {
		memmove(place + 1, place, ++input->size - at);
		*place = byte;
	}
}

static void property_holds(void **state)
{
	const struct property *property = *state;
	static struct input samples[64], input;
	unsigned int nr = 0, accepted = 0;

	for (; nr < ARRAY_SIZE(samples) && property->sample(nr, &samples[nr]); nr++)
		assert_true(property->check(&samples[nr]));
	srandom(strtoul(getenv("SEED") ?: "1", NULL, 10));
	for (unsigned int i = 0; nr && i < MUTATIONS / property->cost; i++) {
		input = samples[i % nr];
		for (long edits = random() % 4; edits >= 0; edits--)
			mutate(&input);
		accepted += property->check(&input);
	}
	/* Or the mutations never reach the checks. */
	assert_true(accepted > MUTATIONS / property->cost / 100);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(sizes_have_one_meaning),
		cmocka_unit_test(bad_sizes_say_why),
		cmocka_unit_test(every_pressure_target_reads_back),
		cmocka_unit_test(the_forecast_spends_stalls_where_misses_are_cheap),
		cmocka_unit_test(a_plan_grows_with_its_stalls_and_takes_no_busy_page),
		cmocka_unit_test(key_files_are_checked),
		cmocka_unit_test(parameters_change_together_or_not_at_all),
		cmocka_unit_test(a_parameter_that_counts_memory_takes_a_size),
		cmocka_unit_test(a_module_of_another_version_is_named),
		cmocka_unit_test(the_working_set_holds_a_slow_loop),
	};
	int failures = cmocka_run_group_tests(tests, NULL, NULL);

	for (const struct property *property = properties; property->name; property++) {
		const struct CMUnitTest test[] = {
			{ property->name, property_holds, NULL, NULL, (void *)property },
		};

		failures += cmocka_run_group_tests(test, NULL, NULL);
	}
	return !!failures;
}
