// SPDX-License-Identifier: GPL-2.0
/*
 * farmem-nri's start and its loop. It has no end to speak of: the attachments are the module's and
 * the runtime lists the pods again for its successor, so any signal may kill it at any time.
 */
#include <errno.h>
#include <fcntl.h>
#include <getopt.h>
#include <poll.h>
#include <string.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <sys/un.h>

#include "loader/base/report.h"
#include "loader/config/config.h"
#include "loader/system/cgroup.h"
#include "loader/system/pod.h"
#include "nri/pods.h"
#include "nri/runtime.h"
#include "nri/worker.h"

#define DEFAULT_SOCKET "/var/run/nri/nri.sock"
#define TICK_MS 1000
#define HANDSHAKE_TICK_MS 100 /* keeps runtime.quiet_ms fresh */

static const char help[] =
	"Usage: farmem-nri [OPTION]...\n"
	"Attaches Kubernetes pods to farmem, as their annotations and the [pods] sections of\n"
	"the configuration say. It is a plug-in of the container runtime, by NRI.\n"
	"\n"
	"Options:\n"
	"      --socket FILE  the runtime's NRI socket (default " DEFAULT_SOCKET ")\n"
	"  -h, --help         show this help\n"
	"      --version      show the version\n";

struct plugin {
	const char *socket;
	struct runtime runtime;
	struct worker worker;
	struct stat config_file; /* as last read */
	bool configured;
	char *complaint; /* the last, so that a long wait is reported once */
};

static void complain(struct plugin *plugin, const char *subject)
{
	char *text = format_text("%s: %s", subject, failure());

	if (!plugin->complaint || strcmp(plugin->complaint, text) != 0)
		note("%s", text);
	free(plugin->complaint);
	plugin->complaint = text;
}

static bool is_same_version(const struct stat *a, const struct stat *b)
{
	return a->st_ino == b->st_ino && a->st_mtim.tv_sec == b->st_mtim.tv_sec &&
	       a->st_mtim.tv_nsec == b->st_mtim.tv_nsec;
}

/* Running pods are judged by a new configuration when the runtime lists them again. */
static void follow_config(struct plugin *plugin)
{
	json_t *config = NULL;
	struct stat file;

	if (stat(APPLIED_PATH, &file))
		record_failure(EXIT_FAILED, "no configuration is in force; start farmem.service");
	else if (plugin->configured && is_same_version(&file, &plugin->config_file))
		return;
	else
		config = config_read(APPLIED_PATH, false);
	runtime_close(&plugin->runtime);
	plugin->configured = config;
	if (!config) {
		complain(plugin, "waiting");
		return;
	}
	plugin->config_file = file;
	pods_configure(config);
}

static void follow_runtime(struct plugin *plugin)
{
	struct runtime *runtime = &plugin->runtime;

	if ((runtime->fd < 0 && runtime_connect(runtime, plugin->socket)) ||
	    runtime_serve(runtime)) {
		complain(plugin, plugin->socket);
		runtime_close(runtime);
	} else if (runtime->conversation.missed) {
		runtime_close(runtime);
	} else if (runtime->conversation.synchronized) {
		free(plugin->complaint);
		plugin->complaint = NULL;
	}
}

static void await_work(const struct plugin *plugin)
{
	const struct runtime *runtime = &plugin->runtime;
	bool in_handshake = runtime->fd >= 0 && !runtime->conversation.synchronized;
	struct pollfd fds[] = {
		{ .fd = runtime->fd, .events = POLLIN },
		{ .fd = plugin->configured ? plugin->worker.fd : -1, .events = POLLIN },
	};

	poll(fds, ARRAY_SIZE(fds), in_handshake ? HANDSHAKE_TICK_MS : TICK_MS);
}

/* The runtime fails a container for which two plug-ins set the same file. */
static int take_turn(void)
{
	int dir;

	if ((mkdir(RUN_DIR, 0700) && errno != EEXIST) || (mkdir(PODS_DIR, 0700) && errno != EEXIST))
		return fail("cannot make " PODS_DIR ": %m; /run must be writable");
	dir = open(PODS_DIR, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
	if (dir >= 0 && !flock(dir, LOCK_EX | LOCK_NB))
		return 0;
	return errno == EWOULDBLOCK ? fail("another farmem-nri is running; stop that first") :
				      fail("cannot lock " PODS_DIR ": %m");
}

static int parse_options(int argc, char **argv, struct plugin *plugin)
{
	static const struct option known[] = {
		{ "socket", required_argument, NULL, 's' },
		{ "help", no_argument, NULL, 'h' },
		{ "version", no_argument, NULL, 'V' },
		{ 0 },
	};
	int option;

	while ((option = getopt_long(argc, argv, "h", known, NULL)) == 's')
		plugin->socket = optarg;
	if (option == 'h' || option == 'V')
		exit(fputs(option == 'h' ? help : "farmem-nri " FARMEM_RELEASE "\n", stdout) < 0);
	if (option != -1 || optind < argc)
		return fail_usage("the form is: farmem-nri [--socket FILE]");
	if (!*plugin->socket ||
	    strlen(plugin->socket) >= sizeof((struct sockaddr_un){ 0 }.sun_path))
		return fail_usage("bad --socket '%s'; give a path of up to 107 bytes",
				  plugin->socket);
	return 0;
}

int main(int argc, char **argv)
{
	static struct plugin plugin = { DEFAULT_SOCKET, .runtime.fd = -1, .worker.fd = -1 };

	program_name = "farmem-nri";
	json_set_alloc_funcs(checked_malloc, free);
	signal(SIGPIPE, SIG_IGN);
	signal(SIGCHLD, SIG_DFL);
	if (parse_options(argc, argv, &plugin) || privilege_limit(ACCESS_SET_UP, false) ||
	    !cgroup_root() || take_turn())
		return report_failure();
	for (;;) {
		follow_config(&plugin);
		if (plugin.configured) {
			follow_runtime(&plugin);
			worker_advance(&plugin.worker);
		}
		await_work(&plugin);
	}
}
