// SPDX-License-Identifier: GPL-2.0
/*
 * node sessions.js SESSIONS
 *
 * Keeps a map of sessions, and serves as many requests, most of them for the popular sessions.
 * Each renders its session as JSON, and one in ten replaces it. At the end it adds up all carts.
 */
"use strict";

const REPLACE_EVERY = 10;
/* A prime, which scatters the popular sessions. */
const SCATTER = 1000003;
const count = Number(process.argv[2]);
const sessions = new Map();
let state = 1, rendered = 0, cents = 0;

function below(limit) {
	state = Math.imul(state, 1664525) + 1013904223 | 0;
	return (state >>> 8) % limit;
}

function open(id) {
	const cart = [];

	for (let left = 1 + below(8); left > 0; left--)
		cart.push({ sku: "SKU-" + below(100000), cents: below(20000), quantity: 1 + below(3) });
	sessions.set(id, { id, user: "user" + below(1000000), requests: 0, cart });
}

for (let id = 0; id < count; id++)
	open(id);
for (let request = 0; request < count; request++) {
	/* Each power of two of the ranks is as likely as the next, which is close to Zipf's law. */
	const id = below(2 << below(32 - Math.clz32(count))) * SCATTER % count;
	const session = sessions.get(id);

	session.requests++;
	rendered += JSON.stringify(session).length;
	if (request % REPLACE_EVERY === 0)
		open(id);
}
for (const session of sessions.values())
	for (const item of session.cart)
		cents += item.cents * item.quantity;
console.log(rendered, cents);
