// SPDX-License-Identifier: GPL-2.0
/*
 * Preloaded into farmemd, this makes Soft-RoCE fall short in the ways of a real card. Every call
 * still reaches the real device. It is steered by the files in the directory $CARD:
 *
 *	create_qp, destroy_qp, reg_mr, dereg_mr
 *			while one exists, that command for a queue pair or a chunk does not return
 *	max_mr, max_qp	the limits that the device states
 *	chunks		how many chunks it really registers
 *	numa_node	where it is
 *	log		gets a line for each command that waits, chunk and connection
 */
#include <dlfcn.h>
#include <fcntl.h>
#include <limits.h>
#include <rdma/rdma_cma.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "common/protocol/wire.h"

#define real(name, version) ((typeof(&(name)))dlvsym(RTLD_NEXT, #name, version))
#define path_of(name) make_path((char[PATH_MAX]){ 0 }, name)

static atomic_int chunks;

static const char *make_path(char path[PATH_MAX], const char *name)
{
	snprintf(path, PATH_MAX, "%s/%s", getenv("CARD"), name);
	return path;
}

static int setting(const char *name, int otherwise)
{
	int fd = open(path_of(name), O_RDONLY | O_CLOEXEC);
	char text[16] = "";

	if (fd < 0)
		return otherwise;
	(void)!read(fd, text, sizeof(text) - 1);
	close(fd);
	return (int)strtol(text, NULL, 10);
}

static void note(const char *what, unsigned int number)
{
	int fd = open(path_of("log"), O_WRONLY | O_APPEND | O_CREAT | O_CLOEXEC, 0644);

	dprintf(fd, "%s %u\n", what, number);
	close(fd);
}

static void await_firmware(const char *command)
{
	if (!access(path_of(command), F_OK))
		note(command, 0);
	while (!access(path_of(command), F_OK))
		usleep(20000);
}

int rdma_create_qp(struct rdma_cm_id *id, struct ibv_pd *pd, struct ibv_qp_init_attr *qp_init_attr)
{
	await_firmware("create_qp");
	return real(rdma_create_qp, "RDMACM_1.0")(id, pd, qp_init_attr);
}

void rdma_destroy_qp(struct rdma_cm_id *id)
{
	await_firmware("destroy_qp");
	real(rdma_destroy_qp, "RDMACM_1.0")(id);
}

int rdma_accept(struct rdma_cm_id *id, struct rdma_conn_param *conn_param)
{
	int result = real(rdma_accept, "RDMACM_1.0")(id, conn_param);
	struct ibv_qp_init_attr initial;
	struct ibv_qp_attr attributes;

	if (!result && !real(ibv_query_qp, "IBVERBS_1.1")(id->qp, &attributes, IBV_QP_AV, &initial))
		note("traffic_class", attributes.ah_attr.grh.traffic_class);
	return result;
}

struct ibv_mr *ibv_reg_mr_iova2(struct ibv_pd *pd, void *addr, size_t length, uint64_t iova,
				unsigned int access)
{
	if (length == WIRE_CHUNK_BYTES) {
		await_firmware("reg_mr");
		if (chunks >= setting("chunks", INT_MAX)) {
			errno = ENOMEM;
			return NULL;
		}
		chunks++;
		note("relaxed_ordering", !!(access & IBV_ACCESS_RELAXED_ORDERING));
	}
	return real(ibv_reg_mr_iova2, "IBVERBS_1.8")(pd, addr, length, iova, access);
}

int ibv_dereg_mr(struct ibv_mr *mr)
{
	if (mr->length == WIRE_CHUNK_BYTES) {
		await_firmware("dereg_mr");
		chunks--;
	}
	return real(ibv_dereg_mr, "IBVERBS_1.1")(mr);
}

int ibv_query_device(struct ibv_context *context, struct ibv_device_attr *device_attr)
{
	int result = real(ibv_query_device, "IBVERBS_1.1")(context, device_attr);

	device_attr->max_mr = setting("max_mr", device_attr->max_mr);
	device_attr->max_qp = setting("max_qp", device_attr->max_qp);
	return result;
}

FILE *fopen(const char *filename, const char *modes)
{
	return real(fopen, "GLIBC_2.2.5")(
		strstr(filename, "/device/numa_node") ? path_of("numa_node") : filename, modes);
}
