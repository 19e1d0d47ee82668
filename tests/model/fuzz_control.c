// SPDX-License-Identifier: GPL-2.0
/*
 * Throws seeded, mostly plausible ioctls at the module's devices from two threads,
 * and prints how often each one succeeded and failed as JSON. It fails on an error
 * that user space should never see, and when an invalid call succeeds.
 *
 * It names only the disk, the cgroups and the pin directory that it is given,
 * and the backends that it or its caller makes. It names no server to connect to.
 */
#include <arpa/inet.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <linux/bpf.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/swap.h>
#include <sys/syscall.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include "kernel/uapi/farmem.h"
#include "kernel/uapi/farmem_hints.h"
#include "kernel/uapi/farmem_rdma.h"
#include "tests/workloads/pattern.h"

#define ARRAY_SIZE(array) (sizeof(array) / sizeof((array)[0]))
#define PICK(self, array) ((array)[below(self, ARRAY_SIZE(array))])
/* The caller makes these. Ours come and go too fast for many attachments to succeed. */
#define STANDING_BACKEND "standing"
#define STANDING_POOL "pool"
#define THREADS 2
#define FIRST_CGROUP 7 /* among the arguments */
#define MAX_CGROUPS 8
#define MIB (1ULL << 20)
#define SWAP_FLAG_DISCARD_PAGES 0x40000
#define FIRST_KERNEL_ERRNO 512

struct fuzzer {
	pthread_t thread;
	uint64_t random;
	char *area; /* of AREA_BYTES, with nothing mapped behind it */
	int survey; /* a descriptor, or 0 */
	bool spoiled; /* the call being built must be refused */
};
#define AREA_BYTES (4 * PAGE_BYTES)

static struct {
	int control, hints, pins, nr_cgroups;
	struct farmem_block_config disk;
	struct farmem_rdma_address server; /* the caller's own, on TCP */
	char key[FARMEM_RDMA_MIN_KEY];
	int cgroups[MAX_CGROUPS];
	uint64_t cgroup_ids[MAX_CGROUPS];
	unsigned long calls;
} given;

static void die(const char *what)
{
	fprintf(stderr, "fuzz_control: %s: %s\n", what, strerror(errno));
	exit(1);
}

static uint64_t below(struct fuzzer *self, uint64_t limit)
{
	return random_next(&self->random) % limit;
}

static bool rarely(struct fuzzer *self)
{
	return !below(self, 10);
}

/* Decides, seldom, to make a field invalid for certain. */
static bool spoil(struct fuzzer *self)
{
	bool now = !below(self, 16);

	self->spoiled |= now;
	return now;
}

static uint64_t edgy(struct fuzzer *self)
{
	return rarely(self) ? random_next(&self->random) :
			      (1ULL << below(self, 64)) - 1 + below(self, 3);
}

static uint32_t flags(struct fuzzer *self)
{
	return spoil(self) ? 1U << (3 + below(self, 29)) : 0;
}

static uint64_t bad_pointer(struct fuzzer *self)
{
	uint64_t pointers[] = { 0,	    1,
				-1ULL,	    0xffffffff81000000ULL,
				1ULL << 47, (uintptr_t)self->area + AREA_BYTES - 1 };

	return PICK(self, pointers);
}

static void choose_name(struct fuzzer *self, char *name)
{
	static const char *const good[] = { "fuzz0", "fuzz0", "fuzz1",
					    "fuzz-of_the.greatest-length-031" };
	static const char *const bad[] = { "fuzz/..", "fuzz a", "fuzz\n", "fuzz\xff", "fuzz%s%n" };

	if (!spoil(self))
		snprintf(name, FARMEM_NAME_LEN, "%s", PICK(self, good));
	else if (below(self, 2))
		snprintf(name, FARMEM_NAME_LEN, "%s", PICK(self, bad));
	else
		memset(name, 'f', FARMEM_NAME_LEN);
}

static uint64_t choose_cgroup_id(struct fuzzer *self)
{
	return rarely(self) ? edgy(self) : given.cgroup_ids[below(self, given.nr_cgroups)];
}

/* Each builder puts the call's argument at the end of the area, where an overrun faults. */
static void *argument(struct fuzzer *self, size_t size)
{
	return memset(self->area + AREA_BYTES - size, 0, size);
}

static int call_device(struct fuzzer *self, int device, unsigned long request, void *data)
{
	if (spoil(self))
		data = (void *)bad_pointer(self);
	return ioctl(device, request, data);
}

static int call(struct fuzzer *self, unsigned long request, void *data)
{
	return call_device(self, given.control, request, data);
}

static int fuzz_version(struct fuzzer *self)
{
	return call(self, FARMEM_IOC_VERSION, argument(self, sizeof(struct farmem_version)));
}

static int fuzz_backend_add(struct fuzzer *self)
{
	static const uint64_t bad_sizes[] = { 0,
					      PAGE_BYTES,
					      FARMEM_MIN_BACKEND_BYTES - PAGE_BYTES,
					      FARMEM_MAX_BACKEND_BYTES + PAGE_BYTES,
					      32 * MIB + 1,
					      FARMEM_MAX_BACKEND_BYTES,
					      -PAGE_BYTES };
	struct farmem_backend_add *add = argument(self, sizeof(*add));
	struct farmem_block_config *config = memset(self->area, 0, PAGE_BYTES);

	choose_name(self, add->name);
	memset(add->spec, 's', spoil(self) ? FARMEM_SPEC_LEN : below(self, FARMEM_SPEC_LEN));
	add->size_bytes = spoil(self) ? PICK(self, bad_sizes) : (4 + below(self, 60)) * MIB;
	add->config = spoil(self) ? bad_pointer(self) : (uintptr_t)config;
	add->config_size = spoil(self) ? (edgy(self) | 1) : sizeof(*config);
	add->flags = (below(self, 2) ? FARMEM_BACKEND_NO_DISCARD : 0) | flags(self);
	if (spoil(self))
		add->kind = below(self, 2) ? FARMEM_STORE_RDMA : FARMEM_NR_STORE_KINDS | edgy(self);
	else if (spoil(self))
		*config = (struct farmem_block_config){ 4000 + below(self, 200), edgy(self) };
	else
		*config = given.disk;
	return call(self, FARMEM_IOC_BACKEND_ADD, add);
}

static int fuzz_node_add(struct fuzzer *self)
{
	struct farmem_backend_add *add = argument(self, sizeof(*add));
	struct farmem_node_config *config = (void *)self->area;

	choose_name(self, add->name);
	add->kind = FARMEM_STORE_NODE;
	add->size_bytes = rarely(self) ? edgy(self) : (4 + below(self, 60)) * MIB;
	add->config = spoil(self) ? bad_pointer(self) : (uintptr_t)config;
	add->config_size = spoil(self) ? (edgy(self) | 1) : sizeof(*config);
	config->node = rarely(self) ? edgy(self) : below(self, 3);
	return call(self, FARMEM_IOC_BACKEND_ADD, add);
}

static int fuzz_zram_add(struct fuzzer *self)
{
	static const char *const algorithms[] = { "", "lz4", "lzo", "zstd", "deflate", "absent" };
	struct farmem_backend_add *add = argument(self, sizeof(*add));
	struct farmem_zram_config *config = memset(self->area, 0, PAGE_BYTES);

	choose_name(self, add->name);
	add->kind = FARMEM_STORE_ZRAM;
	add->size_bytes = (4 + below(self, 60)) * MIB;
	add->write_limit_bytes = rarely(self) ? edgy(self) : 0;
	add->config = spoil(self) ? bad_pointer(self) : (uintptr_t)config;
	add->config_size = spoil(self) ? (edgy(self) | 1) : sizeof(*config);
	snprintf(config->algorithm, sizeof(config->algorithm), "%s", PICK(self, algorithms));
	if (spoil(self))
		memset(config->algorithm, 'z', sizeof(config->algorithm));
	config->level = rarely(self) ? (int)edgy(self) : 0;
	return call(self, FARMEM_IOC_BACKEND_ADD, add);
}

/* A pool that can be made has the given server alone, so no other address is ever dialled. */
static int fuzz_pool_add(struct fuzzer *self)
{
	struct farmem_backend_add *add = argument(self, sizeof(*add));
	struct farmem_rdma_config *config = (void *)self->area;

	choose_name(self, add->name);
	add->kind = FARMEM_STORE_TCP;
	add->size_bytes = (4 + below(self, 12)) * MIB;
	add->config = spoil(self) ? bad_pointer(self) : (uintptr_t)config;
	add->config_size = spoil(self) ? (edgy(self) | 1) : sizeof(*config);
	*config = (struct farmem_rdma_config){
		.nr_servers = spoil(self) ? 2 + below(self, 100) : 1,
		.copies = spoil(self) ? 2 * below(self, 4) : 1,
		.timeout_seconds = spoil(self) ? FARMEM_RDMA_MAX_TIMEOUT + 1 : 1 + below(self, 60),
		.key = spoil(self) ? bad_pointer(self) : (uintptr_t)given.key,
		.report = spoil(self) ? bad_pointer(self) | 1 : 0,
		.key_size = spoil(self) ? below(self, sizeof(given.key)) : sizeof(given.key),
		.servers = { given.server },
	};
	config->flags = flags(self) | (below(self, 2) ? FARMEM_RDMA_ENCRYPT : 0) |
			(below(self, 2) ? FARMEM_RDMA_TOS : 0) |
			(below(self, 2) ? FARMEM_RDMA_PROBE : 0);
	if (config->flags & FARMEM_RDMA_TOS)
		config->tos = spoil(self) ? (uint32_t)edgy(self) | 256 : below(self, 256);
	else if (spoil(self))
		config->tos = edgy(self) | 1;
	return call(self, FARMEM_IOC_BACKEND_ADD, add);
}

static int fuzz_backend_remove(struct fuzzer *self)
{
	struct farmem_backend_remove *remove = argument(self, sizeof(*remove));

	choose_name(self, remove->name);
	return call(self, FARMEM_IOC_BACKEND_REMOVE, remove);
}

static int fuzz_backend_info(struct fuzzer *self)
{
	struct farmem_backend_info *info = argument(self, sizeof(*info));

	info->index = rarely(self) ? edgy(self) : 0;
	info->flags = (rarely(self) ? FARMEM_INFO_PROBE : 0) | flags(self);
	return call(self, FARMEM_IOC_BACKEND_INFO, info);
}

/* Only pools know commands. No address here is one of their servers', or can be added. */
static int fuzz_backend_control(struct fuzzer *self)
{
	struct farmem_backend_control *control = argument(self, sizeof(*control));
	struct farmem_rdma_address *address = memset(self->area, 0, sizeof(*address));

	if (rarely(self))
		choose_name(self, control->name);
	else
		snprintf(control->name, FARMEM_NAME_LEN, "%s", STANDING_POOL);
	control->command = rarely(self) ? edgy(self) : below(self, FARMEM_RDMA_ABANDON + 1);
	control->arg = spoil(self) ? bad_pointer(self) : (uintptr_t)address;
	control->arg_size = control->command == FARMEM_RDMA_STATUS ?
				    sizeof(struct farmem_rdma_status) :
				    sizeof(*address);
	if (spoil(self))
		control->arg_size = edgy(self) | 1;
	memset(address->name, 'h', below(self, sizeof(address->name) + 1));
	address->family = rarely(self) ? edgy(self) : below(self, 2) ? AF_INET : AF_INET6;
	address->port = control->command == FARMEM_RDMA_ADD ? 0 : edgy(self);
	self->spoiled |= control->command != FARMEM_RDMA_STATUS;
	return call(self, FARMEM_IOC_BACKEND_CONTROL, control);
}

/* One name or several, as for tiers, with the separators that a parser can trip on. */
static void choose_backends(struct fuzzer *self, char *list)
{
	static const char *const words[] = { "fuzz0", "fuzz1", STANDING_BACKEND, ",", ",", " " };
	size_t length = 0;

	for (int left = 1 + below(self, 5); left; left--)
		length +=
			snprintf(list + length, FARMEM_NAMES_LEN - length, "%s", PICK(self, words));
	if (rarely(self))
		snprintf(list, FARMEM_NAMES_LEN, "fuzz%lu,%s", below(self, 2), STANDING_BACKEND);
	if (spoil(self))
		memset(list, below(self, 2) ? 'f' : ',', FARMEM_NAMES_LEN);
}

static int new_hotness_map(struct fuzzer *self)
{
	union bpf_attr map = {};

	map.map_type = rarely(self) ? BPF_MAP_TYPE_QUEUE + below(self, 2) : BPF_MAP_TYPE_HASH;
	map.key_size = map.map_type == BPF_MAP_TYPE_HASH ? sizeof(struct farmem_hotness_key) : 0;
	map.value_size = rarely(self) ? 1 + below(self, 64) : sizeof(struct farmem_hotness);
	map.max_entries = 1 + below(self, 64);
	if (map.key_size && rarely(self))
		map.key_size = 1 + below(self, 64);
	return syscall(SYS_bpf, BPF_MAP_CREATE, &map, sizeof(map));
}

static int new_pin_directory(struct fuzzer *self)
{
	char name[16];

	snprintf(name, sizeof(name), "%lu", below(self, 4));
	mkdirat(given.pins, name, 0700);
	return openat(given.pins, name, O_RDONLY | O_DIRECTORY);
}

static int fuzz_attach(struct fuzzer *self)
{
	struct farmem_attach *attach = argument(self, sizeof(*attach));
	int pin = new_pin_directory(self), map = new_hotness_map(self), result, error;
	int not_cgroups[] = { -1, INT_MAX, INT_MIN, given.control, given.pins };
	int not_maps[] = { -1, INT_MAX, given.control, given.cgroups[0] };
	int not_pins[] = { -1, INT_MAX, given.control, map };
	uint64_t sizes[] = { 0, 4 * MIB, 8 * MIB, 8 * MIB + 1, FARMEM_UNLIMITED, edgy(self) };

	attach->cgroup_fd = spoil(self) ? PICK(self, not_cgroups) :
					  given.cgroups[below(self, given.nr_cgroups)];
	attach->pin_fd = rarely(self) ? PICK(self, not_pins) : pin;
	attach->hotness_fd = rarely(self) ? PICK(self, not_maps) : map;
	attach->local_bytes = spoil(self) ? 1 + below(self, 4 * MIB - 1) : PICK(self, sizes);
	attach->flags = flags(self);
	attach->reserved = flags(self);
	attach->granularity = spoil(self) ? edgy(self) | FARMEM_NR_GRANULARITIES :
					    below(self, FARMEM_NR_GRANULARITIES);
	attach->overflow =
		spoil(self) ? edgy(self) | FARMEM_NR_OVERFLOWS : below(self, FARMEM_NR_OVERFLOWS);
	attach->move_after_seconds = rarely(self) ? edgy(self) : below(self, 2);
	attach->pressure_target_ppm =
		spoil(self) ? FARMEM_MAX_PRESSURE_PPM + 1 + below(self, 1000) : below(self, 3) - 1;
	attach->zero = flags(self);
	if (below(self, 2))
		snprintf(attach->backend, FARMEM_NAME_LEN, "%s", STANDING_BACKEND);
	else if (below(self, 2))
		choose_backends(self, attach->backend);
	else if (below(self, 2))
		choose_name(self, attach->backend);
	else
		attach->pin_fd = attach->hotness_fd = -1;

	result = call(self, FARMEM_IOC_ATTACH, attach);
	error = errno;
	close(pin);
	close(map);
	errno = error;
	return result;
}

static int fuzz_detach(struct fuzzer *self)
{
	struct farmem_detach *detach = argument(self, sizeof(*detach));

	detach->cgroup_id = choose_cgroup_id(self);
	detach->flags = (below(self, 2) ? FARMEM_DETACH_FORCE : 0) | flags(self);
	return call(self, FARMEM_IOC_DETACH, detach);
}

static int fuzz_status(struct fuzzer *self)
{
	struct farmem_status *status = argument(self, sizeof(*status));

	status->cgroup_id = choose_cgroup_id(self);
	status->flags = below(self, 8) | flags(self);
	return call(self, FARMEM_IOC_STATUS, status);
}

static int fuzz_service_info(struct fuzzer *self)
{
	struct farmem_service_info *info = argument(self, sizeof(*info));

	info->attachment_id = below(self, 2) ? 0 : choose_cgroup_id(self);
	info->service.cgroup_id = rarely(self) ? edgy(self) : 0;
	return call(self, FARMEM_IOC_SERVICE_INFO, info);
}

/* Each thread's survey lasts until its next try. */
static int fuzz_survey(struct fuzzer *self)
{
	struct farmem_survey_request *request = argument(self, sizeof(*request));

	if (self->survey)
		close(self->survey);
	self->survey = open(FARMEM_CONTROL_PATH, O_RDWR);
	request->cgroup_fd =
		spoil(self) ? given.pins : given.cgroups[below(self, given.nr_cgroups)];
	request->flags = flags(self);
	if (below(self, 2))
		snprintf(request->backend, FARMEM_NAME_LEN, "%s", STANDING_BACKEND);
	else if (below(self, 2))
		choose_name(self, request->backend);
	return call_device(self, self->survey, FARMEM_IOC_SURVEY, request);
}

static int fuzz_places(struct fuzzer *self)
{
	struct farmem_places *places = argument(self, sizeof(*places));

	places->cgroup_id = choose_cgroup_id(self);
	places->extent.pid = rarely(self) ? edgy(self) : getpid() - below(self, 64);
	places->extent.address = spoil(self) ? edgy(self) | 1 : edgy(self) << 21;
	places->extent.zero = flags(self);
	return call(self, FARMEM_IOC_PLACES, places);
}

/* Mostly within a few MiB, so that the ranges cut each other. */
static int fuzz_hint(struct fuzzer *self)
{
	struct farmem_hint *hint = argument(self, sizeof(*hint));

	hint->start = rarely(self) ? edgy(self) : below(self, 8 * MIB);
	hint->length = spoil(self) ? 0 : rarely(self) ? edgy(self) : 1 + below(self, MIB / 8);
	hint->mark = spoil(self) ? edgy(self) | 8 : below(self, FARMEM_MARK_TAG + 1);
	if (spoil(self))
		hint->tag = edgy(self) | (FARMEM_MAX_TAG + 1);
	else if (hint->mark == FARMEM_MARK_TAG)
		hint->tag = below(self, FARMEM_MAX_TAG + 1);
	return call_device(self, given.hints, FARMEM_HINT, hint);
}

/* An unknown number, or a known one with the wrong size. */
static int fuzz_request(struct fuzzer *self)
{
	unsigned int size = 1 + 2 * below(self, 4096);

	self->spoiled = true;
	return call(self, _IOC(below(self, 4), FARMEM_IOC_MAGIC, below(self, 12), size),
		    argument(self, size));
}

/* Not an ioctl, but the step between two of them, and one that an operator can take any time. */
static int fuzz_swap(struct fuzzer *self)
{
	struct farmem_backend_info info = { .index = below(self, 5) };
	char path[32];

	if (ioctl(given.control, FARMEM_IOC_BACKEND_INFO, &info) || strncmp(info.name, "fuzz", 4))
		return errno = ENOENT, -1;
	snprintf(path, sizeof(path), "/dev/farmem%u", info.index);
	return below(self, 3) ? swapon(path, SWAP_FLAG_DISCARD_PAGES) : swapoff(path);
}

static struct target {
	const char *name;
	int (*fuzz)(struct fuzzer *self);
	atomic_ulong done, refused;
} targets[] = {
	{ .name = "version", .fuzz = fuzz_version },
	{ .name = "backend_add", .fuzz = fuzz_backend_add },
	{ .name = "node_add", .fuzz = fuzz_node_add },
	{ .name = "zram_add", .fuzz = fuzz_zram_add },
	{ .name = "pool_add", .fuzz = fuzz_pool_add },
	{ .name = "backend_remove", .fuzz = fuzz_backend_remove },
	{ .name = "backend_info", .fuzz = fuzz_backend_info },
	{ .name = "backend_control", .fuzz = fuzz_backend_control },
	{ .name = "attach", .fuzz = fuzz_attach },
	{ .name = "detach", .fuzz = fuzz_detach },
	{ .name = "status", .fuzz = fuzz_status },
	{ .name = "places", .fuzz = fuzz_places },
	{ .name = "service_info", .fuzz = fuzz_service_info },
	{ .name = "survey", .fuzz = fuzz_survey },
	{ .name = "hint", .fuzz = fuzz_hint },
	{ .name = "request", .fuzz = fuzz_request },
	{ .name = "swap", .fuzz = fuzz_swap },
};

static void *fuzz(void *data)
{
	struct fuzzer *self = data;

	self->area = mmap(NULL, AREA_BYTES + PAGE_BYTES, PROT_READ | PROT_WRITE,
			  MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
	if (self->area == MAP_FAILED || mprotect(self->area + AREA_BYTES, PAGE_BYTES, PROT_NONE))
		die("mmap");

	for (unsigned long i = 0; i < given.calls / THREADS; i++) {
		struct target *target = &PICK(self, targets);
		int result;

		self->spoiled = false;
		errno = 0;
		result = target->fuzz(self);
		if (result > 0 || (!result && self->spoiled) ||
		    (result && errno >= FIRST_KERNEL_ERRNO)) {
			fprintf(stderr, "fuzz_control: call %lu returned %d\n", i, result);
			die(target->name);
		}
		target->done += !result;
		target->refused += !!result;
	}
	return NULL;
}

static int open_given(const char *path, struct stat *status)
{
	int file = open(path, O_RDONLY);

	if (file < 0 || fstat(file, status))
		die(path);
	return file;
}

static void read_server(char *endpoint, const char *key_path)
{
	struct stat status;
	int key = open_given(key_path, &status);
	const char *host = strsep(&endpoint, ":");

	errno = EINVAL;
	if (!endpoint || inet_pton(AF_INET, host, given.server.ip) != 1)
		die(host);
	given.server.family = AF_INET;
	given.server.port = strtoul(endpoint, NULL, 10);
	if (read(key, given.key, sizeof(given.key)) != sizeof(given.key))
		die(key_path);
	close(key);
}

int main(int argc, char **argv)
{
	struct fuzzer fuzzers[THREADS] = {};
	struct stat status;
	uint64_t seed;

	if (argc <= FIRST_CGROUP || argc - FIRST_CGROUP > MAX_CGROUPS || !getenv("FARMEM_GUEST")) {
		fputs("usage, under tests/vm/run: fuzz_control SEED CALLS DISK PINS IP:PORT KEY CGROUP...\n",
		      stderr);
		return 2;
	}
	seed = strtoull(argv[1], NULL, 10);
	given.calls = strtoul(argv[2], NULL, 10);
	given.control = open(FARMEM_CONTROL_PATH, O_RDWR);
	if (given.control < 0)
		die(FARMEM_CONTROL_PATH);
	given.hints = open_given(FARMEM_HINTS_PATH, &status);
	close(open_given(argv[3], &status));
	given.disk = (struct farmem_block_config){ major(status.st_rdev), minor(status.st_rdev) };
	given.pins = open_given(argv[4], &status);
	read_server(argv[5], argv[6]);
	for (; given.nr_cgroups < argc - FIRST_CGROUP; given.nr_cgroups++) {
		given.cgroups[given.nr_cgroups] =
			open_given(argv[FIRST_CGROUP + given.nr_cgroups], &status);
		given.cgroup_ids[given.nr_cgroups] = status.st_ino;
	}

	for (int i = 0; i < THREADS; i++) {
		fuzzers[i].random = random_next(&seed);
		errno = pthread_create(&fuzzers[i].thread, NULL, fuzz, &fuzzers[i]);
		if (errno)
			die("pthread_create");
	}
	for (int i = 0; i < THREADS; i++)
		pthread_join(fuzzers[i].thread, NULL);

	for (size_t i = 0; i < ARRAY_SIZE(targets); i++)
		printf("%s\"%s\": {\"done\": %lu, \"refused\": %lu}", i ? ", " : "{",
		       targets[i].name, targets[i].done, targets[i].refused);
	puts("}");
	return 0;
}
