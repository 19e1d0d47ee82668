// SPDX-License-Identifier: MIT
/* A structure that counts numbers, in a binary tree. It replies to one with its count. */
#include <errno.h>
#include <libfarmem/plugin.h>
#include <string.h>

struct node {
	uint64_t children[2];
	uint64_t number, count;
};

/* It checks nothing that it loads: if the tree has a cycle, the loads give zeros in the end. */
static int count(struct farmem_operation *op)
{
	uint64_t *top = op->root, address = *top, parent = 0, number;
	struct node node = { 0 };

	if (op->request_size != sizeof(number) || op->reply_room < sizeof(node.count))
		return -EINVAL;
	memcpy(&number, op->request, sizeof(number));
	for (; address; parent = address, address = node.children[number > node.number]) {
		op->load(op, address, &node, sizeof(node));
		if (node.number == number)
			break;
	}
	if (!address) {
		address = op->alloc(op, sizeof(node));
		node.children[number > node.number] = address;
		if (parent)
			op->store(op, parent, &node, sizeof(node));
		else
			*top = address;
		node = (struct node){ .number = number };
	}
	node.count++;
	op->store(op, address, &node, sizeof(node));
	memcpy(op->reply, &node.count, sizeof(node.count));
	op->reply_size = sizeof(node.count);
	return 0;
}

const struct farmem_plugin farmem_plugin = {
	.size = sizeof(farmem_plugin),
	.name = "counter",
	.operate = count,
};
