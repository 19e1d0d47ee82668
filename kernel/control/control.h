/* SPDX-License-Identifier: GPL-2.0 */
/* What user space asks of attachments, and the steps of their lives. */
#ifndef FARMEM_CONTROL_H
#define FARMEM_CONTROL_H

#include "uapi/farmem_recording.h"

/**
 * farmem_attach() - attach a cgroup, or change the settings of its attachment
 * @attach: the request, whose backend string is terminated
 *
 * A request that fails changes nothing.
 *
 * Context: The requesting process, whose file descriptors @attach names. Sleeps. Takes farmem_lock.
 * Return: 0 or a negative errno, such as -ERANGE if the budget is too small, -EOPNOTSUPP for the
 * root cgroup, or -ENOSPC if there are too many attachments.
 */
int farmem_attach(const struct farmem_attach *attach);

/**
 * farmem_detach() - recall a cgroup's far pages and end its attachment
 * @detach: the request; gets left_bytes, or shortfall_bytes with -ENOSPC
 *
 * Context: Sleeps, interruptibly for as long as a backend's outage lasts. Takes the recall lock,
 * drops it, and then takes farmem_lock.
 * Return: 0, -EINVAL, -ENOENT, -EINTR, -ENOSPC if the pages do not fit in memory, or -EIO if some
 * cannot be read and FARMEM_DETACH_FORCE is not set.
 */
int farmem_detach(struct farmem_detach *detach);

/**
 * farmem_status() - describe an attachment
 * @status: has the cgroup id and the flags, and gets the description
 *
 * Context: Sleeps, and with FARMEM_STATUS_SCAN may wait for a scan. Takes the census lock.
 * Return: 0, -EINVAL, -ENOENT, -EINTR, or -EBUSY if FARMEM_STATUS_IDLE is set and the attachment is
 * not idle.
 */
int farmem_status(struct farmem_status *status);

/**
 * farmem_places() - count an extent's far pages on each swap-like backend
 * @places: names the attachment and the extent, and gets the counts
 *
 * The counts are 0 if the process or the extent has gone, or if the mmap lock stays busy.
 *
 * Context: Sleeps. Takes the walk lock and the mmap lock.
 * Return: 0, -EINVAL, -ENOMEM, or -ENOENT if there is no such attachment.
 */
int farmem_places(struct farmem_places *places);

/**
 * farmem_survey_begin() - start to track every service in a cgroup, without moving pages
 * @owner: the open file whose release ends the survey
 * @request: the request, whose backend string is terminated
 *
 * Context: The requesting process, whose file descriptor @request names. Sleeps. Takes survey_lock.
 * Return: 0 or a negative errno, such as -EBUSY if a survey is running, or -ENODEV if the backend
 * does not exist.
 */
int farmem_survey_begin(const void *owner, const struct farmem_survey_request *request);

/**
 * farmem_survey_end() - end the survey that a file began, if it began one
 * @owner: the file that is being released
 *
 * Context: Sleeps. Takes survey_lock.
 */
void farmem_survey_end(const void *owner);

/**
 * farmem_recording_begin() - start to queue what the module sees of a cgroup
 * @owner: the open file whose release ends the recording
 * @request: the request
 *
 * Context: The requesting process, whose file descriptor @request names. Sleeps. Takes
 * recordings_lock.
 * Return: 0 or a negative errno, such as -EBUSY if @owner has a recording, or -ENOSPC if there are
 * too many.
 */
int farmem_recording_begin(const void *owner, const struct farmem_recording_begin *request);

/**
 * farmem_recording_read() - take the events of a file's recording
 * @owner: the open file
 * @request: has the buffer, and gets the rest
 *
 * Context: The requesting process. Sleeps.
 * Return: 0, -ENOENT if @owner has no recording, or -EFAULT, after which events may have been torn.
 */
int farmem_recording_read(const void *owner, struct farmem_recording_read *request);

/**
 * farmem_recording_end() - end the recording that a file began, if it began one
 * @owner: the file that is being released
 *
 * Context: Sleeps. Takes recordings_lock.
 */
void farmem_recording_end(const void *owner);

#endif
