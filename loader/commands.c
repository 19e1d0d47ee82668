// SPDX-License-Identifier: GPL-2.0
#include "loader/backends/pool.h"
#include "loader/cli/commands.h"
#include "loader/config/config.h"

#define VALUE(name_, value_, type_, field) \
	.name = (name_), .value = (value_), .type = (type_), .offset = offsetof(struct args, field)

const struct option_row options[NR_OPTIONS] = {
	[OPT_POLICY] = { VALUE("policy", "POLICY", TYPE_TEXT, policy),
			 .help = "the policy (default auto)" },
	[OPT_PRESSURE] = { VALUE("pressure", "PERCENT", TYPE_PRESSURE, pressure),
			   .help = "save what stalls for at most this share of the time, or off" },
	[OPT_CONTROLLER] = { VALUE("controller", "FILE", TYPE_TEXT, controller),
			     .help = "what sets the budgets for --pressure: your own .bpf.o" },
	[OPT_LOCAL] = { VALUE("local", "SIZE", TYPE_SIZE, local),
			.help = "memory to keep local: a size, a share such as 50%, or max" },
	[OPT_BACKEND] = { VALUE("backend", "NAME", TYPE_TEXT, backend),
			  .help = "where far pages go (default zram); NAME,NAME... gives tiers, in order" },
	[OPT_MOVE_AFTER] = { VALUE("move-after", "SECONDS", TYPE_NUMBER, move_after), .max = 7200,
			     .preset = FARMEM_MOVE_AFTER_SECONDS,
			     .help = "idle time that moves a page down a tier, or 0 for never" },
	[OPT_OVERFLOW] = { VALUE("overflow", "yes|no", TYPE_SWITCH, overflow),
			   .help = "use the machine's own swap when every tier is full (default yes)" },
	[OPT_SET] = { VALUE("set", "KEY=VALUE", TYPE_SETTING, settings),
		      .help = "a parameter of the policy, or granularity=auto|4K|2M; may be repeated" },
	[OPT_SAVE] = { .name = "save", .help = "make it last: change " CONFIG_PATH " too" },
	[OPT_SIZE] = { VALUE("size", "SIZE", TYPE_BYTES, size),
		       .help = "capacity (default: RAM for zram, all of a device or node)" },
	[OPT_WRITE_LIMIT] = { VALUE("write-limit", "SIZE", TYPE_BYTES, write_limit),
			      .help = "block, file: the most to write within any 24 hours" },
	[OPT_KEY] = { VALUE("key", "FILE", TYPE_TEXT, key),
		      .help = "rdma, tcp: the servers' key file" },
	[OPT_COPIES] = { VALUE("copies", "N", TYPE_NUMBER, copies), .min = 1,
			 .max = FARMEM_RDMA_MAX_COPIES,
			 .help = "rdma, tcp: copies of each page (default 1)" },
	[OPT_TIMEOUT] = { VALUE("timeout", "SECONDS", TYPE_NUMBER, timeout), .min = 1, .max = 86400,
			  .help = "rdma, tcp: how long faults wait in an outage (default 60)" },
	[OPT_ENCRYPT] = { VALUE("encrypt", NULL, TYPE_SWITCH, encrypt),
			  .help = "rdma, tcp: encrypt and authenticate pages, with a key that stays here" },
	[OPT_TOS] = { VALUE("tos", "N", TYPE_NUMBER, tos), .max = 255,
		      .help = "rdma, tcp: the type of service, or traffic class, of its packets" },
	[OPT_FORCE] = { .name = "force",
			.help = "add: erase a device's signature or a file; drain: lose what is left; "
				"detach: leave unreadable pages; remove: lose them" },
	[OPT_ALL] = { .name = "all", .help = "undo what was set up by hand too" },
	[OPT_FAULT_RATE] = { VALUE("fault-rate", "N", TYPE_NUMBER, fault_rate), .max = 1000000000,
			     .preset = 100, .help = "say what could go at N faults a second" },
	[OPT_SVG] = { VALUE("svg", "FILE", TYPE_TEXT, svg),
		      .help = "draw into FILE, or to standard output for -" },
	[OPT_INTERVAL] = { VALUE("interval", "SECONDS", TYPE_NUMBER, interval), .min = 1,
			   .max = 3600, .preset = 1, .help = "time between frames" },
	[OPT_COUNT] = { VALUE("count", "N", TYPE_NUMBER, count), .min = 1, .max = 1000000000,
			.help = "stop after N frames (default 1 if not on a terminal)" },
	[OPT_SECONDS] = { VALUE("seconds", "N", TYPE_NUMBER, seconds), .min = 1, .max = 86400,
			  .preset = 60, .help = "how long to watch" },
	[OPT_JSON] = { .name = "json", .help = "print the result, or the error, as JSON" },
	[OPT_VERBOSE] = { .name = "verbose",
			  .letter = 'v',
			  .help = "show libbpf's messages and the verifier's log" },
	[OPT_HELP] = { .name = "help", .letter = 'h', .help = "show this help" },
	[OPT_VERSION] = { .name = "version",
			  .help = "show the versions of the tool, module, ABI and libbpf" },
};

#define ATTACH_OPTIONS                                                             \
	(OPTION(PRESSURE) | OPTION(CONTROLLER) | OPTION(LOCAL) | OPTION(BACKEND) | \
	 OPTION(MOVE_AFTER) | OPTION(OVERFLOW) | OPTION(SET))

const struct command commands[] = {
	{
		.name = "attach",
		.operands = "CGROUP [POLICY]",
		.min_words = 1,
		.max_words = 2,
		.options = ATTACH_OPTIONS | OPTION(SAVE),
		.access = ACCESS_SET_UP,
		.run = attach_command,
		.summary = "offload a cgroup, or change its policy or settings live",
		.details = "Offloads CGROUP and all below it, under POLICY or else auto. On an\n"
			   "attached cgroup it changes only what is given, with no pause.",
		.examples = { "attach redis.service --pressure 0.1% --save",
			      "attach redis.service s3fifo --local 50%",
			      "attach redis.service --set prefetch=none",
			      "attach /batch/jobs ./mine.bpf.o --local 6G --backend pool" },
	},
	{
		.name = "detach",
		.operands = "CGROUP",
		.min_words = 1,
		.max_words = 1,
		.access = ACCESS_CHANGE,
		.options = OPTION(FORCE) | OPTION(SAVE),
		.run = detach_command,
		.summary = "bring a cgroup's far pages back and let it go",
		.details =
			"Brings CGROUP's far pages back and ends its attachment. If they do not\n"
			"fit, it says by how much and the cgroup stays attached.",
		.examples = { "detach redis.service", "detach redis.service --save" },
	},
	{
		.name = "run",
		.operands = "-- COMMAND...",
		.takes_program = true,
		.options = OPTION(POLICY) | ATTACH_OPTIONS,
		.access = ACCESS_SET_UP,
		.run = run_command,
		.summary = "run a command in an offloaded cgroup of its own",
		.details =
			"Runs COMMAND, without capabilities, in an offloaded cgroup of its own,\n"
			"returns its exit status and removes the cgroup.",
		.examples = { "run --local 1G -- sort -S 4G big.txt",
			      "run --policy lru --local 512M -- ./simulate" },
	},
	{
		.name = "survey",
		.operands = "[CGROUP]",
		.max_words = 1,
		.options = OPTION(SECONDS) | OPTION(BACKEND),
		.access = ACCESS_SET_UP,
		.run = survey_command,
		.summary = "say what each service could save, and move nothing",
		.details =
			"Watches every service, or those in CGROUP, and prints the RAM that each would\n"
			"save at a few pressure targets. It moves nothing and leaves nothing behind.",
		.examples = { "survey", "survey system.slice --seconds 600 --backend disk" },
	},
	{
		.name = "status",
		.operands = "[CGROUP]",
		.max_words = 1,
		.options = OPTION(FAULT_RATE),
		.access = ACCESS_READ,
		.run = status_command,
		.summary = "show one attachment in full, or list them all",
		.details =
			"Shows what CGROUP saves, its tiers, counters, idle ages and working set, and\n"
			"how much more could go at a given fault rate. Without CGROUP, lists them all.",
		.examples = { "status redis.service", "status redis.service --fault-rate 1000",
			      "status --json" },
	},
	{
		.name = "heat",
		.operands = "CGROUP",
		.min_words = 1,
		.max_words = 1,
		.options = OPTION(SVG),
		.access = ACCESS_READ,
		.run = heat_command,
		.summary = "draw a heat map of each process's address space",
		.details = "Draws how recently each part of each process in CGROUP was used, and\n"
			   "which tier it is on.",
		.examples = { "heat redis.service", "heat redis.service --svg heat.svg" },
	},
	{
		.name = "top",
		.operands = "",
		.options = OPTION(INTERVAL) | OPTION(COUNT),
		.access = ACCESS_READ,
		.run = top_command,
		.summary = "watch all attachments live",
		.details = "Shows every attachment's memory and rates, the busiest first. q quits.",
		.examples = { "top", "top --interval 5 --count 12 --json" },
	},
	{
		.name = "policies",
		.operands = "[POLICY]",
		.max_words = 1,
		.run = policies_command,
		.summary = "list the shipped policies and their parameters",
		.details = "Lists the shipped policies, or describes POLICY and its parameters.",
		.examples = { "policies", "policies cold", "policies ./mine.bpf.o" },
	},
	{
		.name = "record",
		.operands = "CGROUP FILE",
		.min_words = 2,
		.max_words = 2,
		.options = OPTION(SECONDS),
		.access = ACCESS_SET_UP,
		.run = record_command,
		.summary = "write a trace of a cgroup's use of memory, for simulate",
		.details =
			"Writes what scans see of CGROUP, and each of its faults, to FILE or to standard\n"
			"output for -. It says what that cost and what it dropped. CGROUP need not be\n"
			"attached, but only faults show the order of accesses. It moves nothing.",
		.examples = { "record redis.service redis.trace",
			      "record /batch/jobs jobs.trace --seconds 600" },
	},
	{
		.name = "simulate",
		.operands = "TRACE [POLICY]...",
		.min_words = 1,
		.max_words = MAX_WORDS,
		.options = OPTION(LOCAL) | OPTION(SET) | OPTION(SVG),
		.run = simulate_command,
		.summary = "replay a trace under policies, beside the optimum",
		.details =
			"Replays TRACE under each POLICY, or else auto, and prints its faults, reads\n"
			"and writes beside Belady's optimum. It needs no module and no root. TRACE is\n"
			"what record writes, or text with an address on each line; - is standard input.\n"
			"--local is required. --svg draws the counts over a range of budgets.",
		.examples = { "simulate redis.trace auto lru ./mine.bpf.o --local 50%",
			      "simulate addresses.txt --local 1G --set prefetch=none --json",
			      "simulate redis.trace auto s3fifo --local 2G --svg budgets.svg" },
	},
	{
		.name = "doctor",
		.operands = "",
		.access = ACCESS_OPTIONAL,
		.run = doctor_command,
		.summary = "check this machine and what is set up on it",
		.details =
			"Checks the kernel, BTF, the module, cgroups, capabilities and RDMA, tries\n"
			"each backend out, and looks for what keeps an attachment's pages local. It\n"
			"says how to mend each, and changes no setting.",
		.examples = { "doctor" },
	},
	{
		.name = "metrics",
		.operands = "",
		.access = ACCESS_READ,
		.run = metrics_command,
		.summary = "print all figures as OpenMetrics",
		.details = "Prints the figures of all attachments and backends as OpenMetrics.",
		.examples = { "metrics" },
	},
	{
		.name = "config",
		.operands = "[FILE]",
		.max_words = 1,
		.run = config_command,
		.summary = "check the configuration file, and print it as understood",
		.details = "Checks FILE, or else " CONFIG_PATH ", and the drop-ins in FILE.d,\n"
			   "and prints them as they are understood. It changes nothing.",
		.examples = { "config", "config draft.conf --json" },
	},
	{
		.name = "apply",
		.operands = "[FILE]",
		.max_words = 1,
		.access = ACCESS_SET_UP,
		.run = apply_command,
		.summary = "make the machine match the configuration file",
		.details = "Makes the backends and attachments of FILE, or else of\n" CONFIG_PATH
			   ", and undoes those that were taken out of it.\n"
			   "farmem.service runs this when it starts or is reloaded.",
		.examples = { "apply" },
	},
	{
		.name = "revert",
		.operands = "",
		.options = OPTION(ALL),
		.access = ACCESS_CHANGE,
		.run = revert_command,
		.summary = "undo what apply did",
		.details =
			"Detaches the applied cgroups and any others on the applied backends, and\n"
			"removes those backends. farmem.service runs this when it stops.",
		.examples = { "revert", "revert --all" },
	},
	{
		.name = "follow",
		.operands = "[UNIT]",
		.max_words = 1,
		.access = ACCESS_SET_UP,
		.run = follow_command,
		.summary = "attach cgroups as they appear, as configured",
		.details =
			"Waits until UNIT has a cgroup, attaches that as the applied configuration\n"
			"says, and exits. farmem-attach@.service runs this whenever UNIT starts.\n"
			"Without UNIT it stays, and attaches each new cgroup that a pattern matches.\n"
			"apply starts that in the background, as farmem-follow.service under systemd.",
		.examples = { "follow redis.service", "follow" },
	},
	{
		.name = "backend add",
		.operands = "NAME SPEC",
		.min_words = 2,
		.max_words = 2,
		.options = OPTION(SIZE) | OPTION(WRITE_LIMIT) | OPTION(KEY) | OPTION(COPIES) |
			   OPTION(TIMEOUT) | OPTION(ENCRYPT) | OPTION(TOS) | OPTION(FORCE),
		.access = ACCESS_SET_UP,
		.run = backend_add_command,
		.summary = "make a place for far pages",
		.details =
			"Makes a place for far pages. SPEC is one of:\n"
			"  zram[:ALGORITHM[:LEVEL]]             compressed RAM\n"
			"  block:DEVICE                         any block device, all to itself\n"
			"  file:PATH                            a new file on ext4, XFS or btrfs\n"
			"  rdma://HOST[:PORT][,HOST[:PORT]]...  a pool of farmemd servers, over RDMA\n"
			"  tcp://HOST[:PORT][,HOST[:PORT]]...   the same, over any network\n"
			"  node:N                               a NUMA node without CPUs, such as CXL",
		.examples = { "backend add disk block:/dev/nvme1n1",
			      "backend add dense zram:zstd --size 8G", "backend add cxl node:1",
			      "backend add pool rdma://mem1,mem2 --size 64G --key pool.key --copies 2",
			      "backend add cloud tcp://mem1 --key pool.key --encrypt" },
	},
	{
		.name = "backend list",
		.operands = "",
		.access = ACCESS_READ,
		.run = backend_list_command,
		.summary = "show the backends' use, health and read latency",
		.examples = { "backend list" },
	},
	{
		.name = "backend remove",
		.operands = "NAME",
		.min_words = 1,
		.max_words = 1,
		.options = OPTION(FORCE),
		.access = ACCESS_CHANGE,
		.run = backend_remove_command,
		.summary = "remove a backend that no cgroup is attached to",
		.details =
			"Brings back the pages that are still on the backend, and removes it. If\n"
			"they do not fit, it says by how much and the backend stays. It also stays\n"
			"while pages are on a server or device that does not answer, unless\n"
			"--force gives them up.",
		.examples = { "backend remove disk" },
	},
	{
		.name = "backend extend",
		.operands = "NAME HOST[:PORT]",
		.min_words = 2,
		.max_words = 2,
		.access = ACCESS_CHANGE,
		.run = pool_extend_command,
		.summary = "add a server to an rdma or tcp backend",
		.details =
			"Adds a farmemd with the backend's key, for new pages and missing copies.\n"
			"For a server that is being drained, it ends the drain.",
		.examples = { "backend extend pool mem3" },
	},
	{
		.name = "backend drain",
		.operands = "NAME HOST[:PORT]",
		.min_words = 2,
		.max_words = 2,
		.options = OPTION(FORCE),
		.access = ACCESS_READ, /* it takes long, and the module keeps it in order */
		.run = pool_drain_command,
		.summary = "move a backend's pages off a server, and let it go",
		.details =
			"Moves a server's pages to the others while programs run, and removes it.\n"
			"If some cannot be moved it stays, unless --force gives those copies up.",
		.examples = { "backend drain pool mem1" },
	},
	{ 0 },
};
