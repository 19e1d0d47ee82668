/* SPDX-License-Identifier: GPL-2.0 */
/* The conversation with the module. */
#ifndef FARMEMCTL_CONTROL_H
#define FARMEMCTL_CONTROL_H

#include <stdbool.h>
#include <stdint.h>

#include "kernel/uapi/farmem.h"

/*
 * Opens the module's device, if it is loaded, and checks its version. main()
 * has done so for every command with ACCESS_READ or more.
 */
int control_open(void);
void control_close(void);

/* Loads the module if need be, and opens it. */
int control_load(void);

/* Under the lock, so as not to take it from under a command. It stays if anything uses it. */
void control_unload(void);

/*
 * Returns 0 or a negative errno. With no module nothing exists: -ENOENT. An older module
 * leaves alone the fields that it does not know, so they must be zero beforehand.
 */
int control_call(unsigned long request, void *argument);

int control_check_version(const struct farmem_version *version);

/* The loaded module's release, even if it is one that we cannot talk to. */
bool control_release(char release[FARMEM_NAME_LEN]);

int control_status(uint64_t cgroup_id, unsigned int flags, struct farmem_status *status);

/* This and the next five end the program, with the reason, if the module gives no answer. */
bool control_find_attachment(uint64_t cgroup_id, unsigned int flags, struct farmem_status *status);
bool control_is_attached(uint64_t cgroup_id);

/* Each moves to the one after the one given; start from the initializers below. */
bool control_next_attachment(struct farmem_status *status);
bool control_next_backend(struct farmem_backend_info *info);
bool control_next_service(struct farmem_service_info *info);

/* Asks again, with FARMEM_INFO_* @flags. Returns false if the backend has gone. */
bool control_refresh_backend(struct farmem_backend_info *info, unsigned int flags);

#define for_each_attachment(status) \
	for (struct farmem_status status = { 0 }; control_next_attachment(&(status));)
#define for_each_backend(info) \
	for (struct farmem_backend_info info = { .index = -1U }; control_next_backend(&(info));)
#define for_each_service(info, attachment)                                        \
	for (struct farmem_service_info info = { .attachment_id = (attachment) }; \
	     control_next_service(&(info));)

/* If nothing uses the module any more, waits until rmmod would succeed. */
void control_settle(void);

/* Whether the module is that of release 0.1, which stays loaded after an upgrade. */
bool control_is_version_1(void);

/* For what that module lacks. Returns what fail() does. */
int control_fail_too_old(const char *feature);

#endif
