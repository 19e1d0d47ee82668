// SPDX-License-Identifier: GPL-2.0
/*
 * One RDMA connection, driven line by line; wire.py speaks the protocol over it.
 * Bytes are written in hexadecimal, and every line gets one line in answer.
 *
 *	connect HOST PORT BYTES		accepted BYTES | rejected BYTES
 *	listen HOST PORT		ok
 *	accept BYTES			accepted BYTES; later connections are let in silently
 *	send BYTES			ok | closed
 *	receive				ok BYTES | closed
 *	write ADDRESS RKEY BYTES	ok | closed
 *	read ADDRESS RKEY LENGTH	ok BYTES | closed
 *	time ADDRESS RKEY		ok NANOSECONDS, the median of many reads of a page
 */
#include <err.h>
#include <fcntl.h>
#include <rdma/rdma_verbs.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

#define BUFFER_BYTES 16384
#define TIMED_READS 2001
#define MAX_WORDS 4

static struct rdma_event_channel *events;
static struct rdma_cm_id *id;
static struct ibv_mr *mr;
static bool closed;
static struct {
	unsigned char in[BUFFER_BYTES], out[BUFFER_BYTES];
} buffers;

static void must(int result, const char *what)
{
	if (result)
		err(EXIT_FAILURE, "%s", what);
}

static size_t decode(const char *hex)
{
	size_t size = hex ? strlen(hex) / 2 : 0;

	if (size > BUFFER_BYTES)
		errx(EXIT_FAILURE, "too many bytes");
	for (size_t i = 0; i < size; i++)
		buffers.out[i] = strtoul((char[]){ hex[2 * i], hex[2 * i + 1], 0 }, NULL, 16);
	return size;
}

static void answer(const char *word, const void *bytes, size_t size)
{
	printf("%s ", word);
	for (size_t i = 0; i < size; i++)
		printf("%02x", ((const unsigned char *)bytes)[i]);
	putchar('\n');
}

static void create_qp(struct rdma_cm_id *owner)
{
	struct ibv_qp_init_attr attributes = {
		.cap = { .max_send_wr = 2, .max_recv_wr = 2, .max_send_sge = 1, .max_recv_sge = 1 },
		.qp_type = IBV_QPT_RC,
		.sq_sig_all = 1,
	};

	must(rdma_create_qp(owner, NULL, &attributes), "rdma_create_qp");
}

static void post_receive(void)
{
	must(rdma_post_recv(id, NULL, buffers.in, BUFFER_BYTES, mr), "rdma_post_recv");
}

static struct rdma_conn_param prepare(const char *hex)
{
	create_qp(id);
	mr = rdma_reg_msgs(id, &buffers, sizeof(buffers));
	must(!mr, "rdma_reg_msgs");
	post_receive();
	return (struct rdma_conn_param){
		.private_data = buffers.out,
		.private_data_len = decode(hex),
		.initiator_depth = 1,
		.retry_count = 7,
		.rnr_retry_count = 7,
	};
}

static struct rdma_cm_event *next_event(void)
{
	struct rdma_cm_event *event;

	must(rdma_get_cm_event(events, &event), "rdma_get_cm_event");
	return event;
}

static void report_connection(struct rdma_cm_event *event)
{
	answer(event->event == RDMA_CM_EVENT_REJECTED ? "rejected" : "accepted",
	       event->param.conn.private_data, event->param.conn.private_data_len);
	rdma_ack_cm_event(event);
	must(fcntl(events->fd, F_SETFL, O_NONBLOCK), "fcntl");
}

static struct sockaddr *open_id(const char *host, const char *port)
{
	static struct rdma_addrinfo *address;

	events = rdma_create_event_channel();
	must(!events || rdma_create_id(events, &id, NULL, RDMA_PS_TCP), "rdma_create_id");
	must(rdma_getaddrinfo(host, port, &(struct rdma_addrinfo){ .ai_flags = RAI_NUMERICHOST },
			      &address),
	     "rdma_getaddrinfo");
	return address->ai_dst_addr;
}

static void connect_to(char **words)
{
	struct sockaddr *address = open_id(words[1], words[2]);
	struct rdma_conn_param parameters;

	must(rdma_resolve_addr(id, NULL, address, 10000), "rdma_resolve_addr");
	rdma_ack_cm_event(next_event());
	must(rdma_resolve_route(id, 10000), "rdma_resolve_route");
	rdma_ack_cm_event(next_event());
	parameters = prepare(words[3]);
	must(rdma_connect(id, &parameters), "rdma_connect");
	report_connection(next_event());
}

static void listen_on(char **words)
{
	struct sockaddr *address = open_id(words[1], words[2]);

	must(rdma_bind_addr(id, address) || rdma_listen(id, 8), "rdma_listen");
	puts("ok");
}

static void accept_first(const char *hex)
{
	struct rdma_cm_event *event = next_event();
	struct rdma_conn_param parameters;

	id = event->id;
	parameters = prepare(hex);
	parameters.initiator_depth = 0;
	must(rdma_accept(id, &parameters), "rdma_accept");
	report_connection(event);
}

static void handle_events(void)
{
	struct rdma_cm_event *event;

	while (!rdma_get_cm_event(events, &event)) {
		if (event->event == RDMA_CM_EVENT_CONNECT_REQUEST) {
			create_qp(event->id);
			must(rdma_accept(event->id, NULL), "rdma_accept");
		}
		closed |= event->event == RDMA_CM_EVENT_DISCONNECTED;
		rdma_ack_cm_event(event);
	}
}

/* Returns the length, or -1 if the connection is gone. */
static long await(struct ibv_cq *cq)
{
	struct ibv_wc wc;

	while (!ibv_poll_cq(cq, 1, &wc)) {
		if (closed)
			return -1;
		handle_events();
		usleep(200);
	}
	return wc.status == IBV_WC_SUCCESS ? (long)wc.byte_len : -1;
}

static void report_send(int posted, size_t shown)
{
	must(posted, "ibv_post_send");
	if (await(id->send_cq) < 0)
		puts("closed");
	else
		answer("ok", buffers.out, shown);
}

static void receive(void)
{
	long length = await(id->recv_cq);

	answer(length < 0 ? "closed" : "ok", buffers.in, length < 0 ? 0 : length);
	post_receive();
}

static int compare(const void *a, const void *b)
{
	return (*(const long *)a > *(const long *)b) - (*(const long *)a < *(const long *)b);
}

static long now_ns(void)
{
	struct timespec now;

	clock_gettime(CLOCK_MONOTONIC, &now);
	return now.tv_sec * 1000000000 + now.tv_nsec;
}

static void time_reads(uint64_t address, uint32_t rkey)
{
	static long times[TIMED_READS];
	struct ibv_wc wc;

	for (int i = 0; i < TIMED_READS; i++) {
		long start = now_ns();

		must(rdma_post_read(id, NULL, buffers.out, 4096, mr, 0, address, rkey), "read");
		while (!ibv_poll_cq(id->send_cq, 1, &wc))
			;
		times[i] = now_ns() - start;
		must(wc.status != IBV_WC_SUCCESS, "read");
	}
	qsort(times, TIMED_READS, sizeof(times[0]), compare);
	printf("ok %016lx\n", times[TIMED_READS / 2]);
}

static void access_memory(char **words)
{
	uint64_t address = strtoull(words[1], NULL, 10);
	uint32_t rkey = strtoul(words[2], NULL, 10);
	size_t length = strtoul(words[3], NULL, 10);

	if (!strcmp(words[0], "time"))
		time_reads(address, rkey);
	else if (!strcmp(words[0], "read") && length <= BUFFER_BYTES)
		report_send(rdma_post_read(id, NULL, buffers.out, length, mr, 0, address, rkey),
			    length);
	else if (!strcmp(words[0], "write"))
		report_send(rdma_post_write(id, NULL, buffers.out, decode(words[3]), mr, 0, address,
					    rkey),
			    0);
	else
		errx(EXIT_FAILURE, "bad command '%s'", words[0]);
}

static void obey(char **words)
{
	if (!strcmp(words[0], "connect"))
		connect_to(words);
	else if (!strcmp(words[0], "listen"))
		listen_on(words);
	else if (!id)
		errx(EXIT_FAILURE, "connect or listen first");
	else if (!strcmp(words[0], "accept"))
		accept_first(words[1]);
	else if (!strcmp(words[0], "send"))
		report_send(rdma_post_send(id, NULL, buffers.out, decode(words[1]), mr, 0), 0);
	else if (!strcmp(words[0], "receive"))
		receive();
	else
		access_memory(words);
}

int main(void)
{
	static char line[2 * BUFFER_BYTES + 256];

	while (fgets(line, sizeof(line), stdin)) {
		char *words[MAX_WORDS], *rest = line;

		for (int i = 0; i < MAX_WORDS; i++)
			words[i] = strsep(&rest, " \n") ?: "";
		obey(words);
		fflush(stdout);
	}
	return EXIT_SUCCESS;
}
