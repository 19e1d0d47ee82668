/* SPDX-License-Identifier: MIT */
/* The structure of the tests' plug-in: a chain of numbers, whose operations can go wrong. */
#ifndef TESTS_LIB_PLUGIN_H
#define TESTS_LIB_PLUGIN_H

/* Each request, and each reply, is one uint64_t. */
enum chain_code {
	CHAIN_PUSH,
	CHAIN_NTH, /* from the newest */
	CHAIN_CENSUS, /* replies with the number of chains in the process */
	/* These change the newest number and push another, before they go wrong. */
	CHAIN_GIVE_UP,
	CHAIN_STRAY,
	CHAIN_LOOP,
	CHAIN_STORE_TOO_MUCH,
	CHAIN_ALLOC_TOO_MUCH,
	CHAIN_FREE_TWICE,
	CHAIN_REPLY_TOO_MUCH,
	NR_CHAIN_CODES,
};

#endif
